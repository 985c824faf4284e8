"""Speed, memory and skill, measured. Run `python -m benchmarks --help`."""
