"""Forecast methods, one module each, behind `interface.Method`."""
