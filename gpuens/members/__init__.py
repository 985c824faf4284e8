"""From a method's forecast to ensemble members, for a block of sites and years."""
