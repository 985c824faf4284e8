"""`gpuens.crossing_chance`."""

import numpy as np
import xarray as xr

from gpuens.archive.read import Labels, Years
from gpuens.errors import InputError
from gpuens.verification.sources import Location, one_variable, open_archive_source


def crossing_chance(
    traces: Location,
    site: str,
    *,
    below: float | None = None,
    above: float | None = None,
    variable: str = "elevation",
    years: Years = None,
    issues: Labels = None,
) -> xr.DataArray:
    """The share of traces in which a reservoir or site has passed a threshold by each month.

    On (issue, year, month). Only the months' own values count, and not the days between them.
    """
    if (below is None) == (above is None) or not np.isfinite(limit := below or above or 0):
        raise InputError("Give one threshold, as either below or above.")
    source = one_variable(open_archive_source(traces, may_be_traces=True), variable)
    values = source.narrowed(site, years, issues).forecasts["volume"].isel(site=0, drop=True)
    chances = []
    for year in range(values.sizes["year"]):
        own = values.isel(year=[year]).compute()
        has_crossed = (own < limit if above is None else own > limit).cumsum("month") > 0
        chances.append(has_crossed.mean("member").where(own.notnull().any("member")))
    side = f"below {below:g}" if above is None else f"above {above:g}"
    meaning = f"chance that the {variable} of {site} has been {side} {values.attrs['units']}"
    return xr.concat(chances, "year").rename("chance").drop_attrs().assign_attrs(long_name=meaning)
