"""Benchmarks of the forecast methods."""
