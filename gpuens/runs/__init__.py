"""Whole runs: plan the tasks, spread them over workers, and finish the archive."""
