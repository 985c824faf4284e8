"""Data to try gpuens on: one real table, and a generator of synthetic records."""

from pathlib import Path

DEMO_JOB = Path(__file__).with_name("american_fork.toml")
DEMO_FILES = (DEMO_JOB, DEMO_JOB.with_suffix(".csv"))
