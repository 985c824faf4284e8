"""Results as text, CSV and JSON, for the command line and the service."""
