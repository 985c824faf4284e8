"""Where the arithmetic runs: one interface, with a module for each back end."""
