"""Monthly traces at many sites, years ahead, from the seasonal ensemble of their sum."""
