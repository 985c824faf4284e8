"""Inputs: jobs, tables, records, quality control, the calendar and the agencies."""
