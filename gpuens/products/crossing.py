"""`gpuens.crossing_chance`: the probability that traces have crossed a threshold."""

from __future__ import annotations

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
    """Give the probability that a reservoir or a site has crossed a threshold by each month.

    Parameters
    ----------
    traces : str, path or xarray.Dataset
        An archive made by `traces`.
    site : str
        The name of the reservoir, or the ID of the site or gauge, that `variable` belongs to.
    below : float, optional
        Count the traces that have been strictly below this, in the variable's unit.
    above : float, optional
        Count those that have been strictly above this. Give either it or `below`.
    variable : str, default "elevation"
        Any variable of the archive that has members, such as "storage" or "volume".
    years : int or list of int, optional
        The water years in which the traces start. By default all.
    issues : str or list of str, optional
        The issue dates to keep, as "MM-DD". By default all.

    Returns
    -------
    xarray.DataArray
        `chance` on (issue, year, month), from 0 to 1, and NaN in months that no trace covers.

    Raises
    ------
    InputError
        If there is not exactly one finite threshold, or the archive has no traces, or lacks the
        variable or a chosen label.

    Notes
    -----
    The probability in month t is the share of traces that were beyond the threshold in any month
    up to t, so it never falls. Only the monthly values count, and not the days between them.

    Examples
    --------
    >>> import gpuens
    >>> import numpy as np
    >>> import pandas as pd
    >>> months = pd.date_range("1990-10", "2020-09", freq="MS")
    >>> flow = np.random.default_rng(0).gamma(9, 10, len(months))
    >>> table = pd.DataFrame({"year": months.year, "month": months.month, "volume_kaf": flow})
    >>> table.assign(site_id="river").to_csv("monthly.csv", index=False)
    >>> job = {"data": {"monthly": "monthly.csv"}, "hindcast": {"issues": ["04-01"]}}
    >>> traces = gpuens.traces(job, year=2020, months=6, members=100, workers=1)
    >>> chance = gpuens.crossing_chance(traces, "river", below=60, variable="volume")
    >>> chance.dims
    ('issue', 'year', 'month')
    >>> bool((chance.diff("month") >= 0).all())
    True
    """
    if (below is None) == (above is None) or not np.isfinite(limit := below or above or 0):
        raise InputError("Give one threshold, as either below or above.")
    source = one_variable(open_archive_source(traces, may_be_traces=True), variable)
    values = source.narrowed(site, years, issues).forecasts["volume"].isel(site=0, drop=True)
    shares = []
    for year in range(values.sizes["year"]):  # one at a time, to bound the memory
        one_year = values.isel(year=[year]).compute()
        has_crossed = (one_year < limit if above is None else one_year > limit).cumsum("month") > 0
        shares.append(has_crossed.mean("member").where(one_year.notnull().any("member")))
    side = f"below {below:g}" if above is None else f"above {above:g}"
    meaning = f"chance that the {variable} of {site} has been {side} {values.attrs['units']}"
    return xr.concat(shares, "year").rename("chance").drop_attrs().assign_attrs(long_name=meaning)
