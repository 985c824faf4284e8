"""HTML pages, each one file that holds its own scripts and data."""
