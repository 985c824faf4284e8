"""Job files: what to read, and which hindcast to make of it."""
