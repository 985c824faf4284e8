"""The HTTP routes, a module for each thing that they serve."""
