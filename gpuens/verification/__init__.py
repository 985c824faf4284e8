"""Scores of forecasts against what was observed, and comparisons between forecasts."""
