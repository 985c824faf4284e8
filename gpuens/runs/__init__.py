"""Whole runs: plan the tasks, spread them over Dask, and finish the archive."""
