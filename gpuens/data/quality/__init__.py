"""Quality control: values that cannot be true, and records that show a fault."""
