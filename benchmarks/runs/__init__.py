"""Whole runs: of the real jobs, of large synthetic ones, and on a cluster."""
