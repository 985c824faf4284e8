"""The faults that quality control catches, and its false alarms."""
