"""A monthly mass balance of a network of reservoirs, over many traces at once."""
