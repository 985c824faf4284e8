"""Data to try gpuens on: one real table, and a generator of synthetic records."""
