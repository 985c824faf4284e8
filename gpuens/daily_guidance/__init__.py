"""Daily guidance: the year to date, forecast anew for each day, as the NRCS presents it."""
