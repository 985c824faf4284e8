"""The report: one HTML file that holds its own scripts and data."""
