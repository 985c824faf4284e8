"""The NRCS's way to state a forecast: exceedance levels, set against a normal."""

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.data.quality.codes import codes_in_folds, is_suspect_code

EXCEEDANCE_PERCENT = np.array([90, 70, 50, 30, 10])
MIN_NORMAL_YEARS = 20


def normals(record: xr.DataArray, year: int) -> dict[str, xr.DataArray]:
    """Return each site's `normal` for `year`, and the years that it is from, as `normal_period`.

    The normal is the median of a (site, record_year) record over the last whole 30-year period
    before `year`. Periods end on a decade, so 2021 to 2030 take 1991-2020. A site with too few
    years in the period takes the median of all its years before `year`. The normal's attribute
    `period` spans the years of all the sites.
    """
    values = record.to_numpy().astype(np.float64)
    years, last = record["record_year"].to_numpy(), (year - 1) // 10 * 10
    is_used = ~np.isnan(values) & (years < year)
    is_used &= ~codes_in_folds(values, is_suspect_code(values), is_used)
    in_period = is_used & (years > last - 30) & (years <= last)
    is_used = np.where(in_period.sum(axis=1, keepdims=True) >= MIN_NORMAL_YEARS, in_period, is_used)
    return {
        "normal": xr.DataArray(
            pd.DataFrame(values).where(is_used).median(axis=1).to_numpy(),
            dims="site",
            attrs={"units": record.attrs["units"], "period": _span(years[is_used.any(axis=0)])},
        ),
        "normal_period": xr.DataArray(
            np.array([_span(years[used]) for used in is_used], dtype=object),
            dims="site",
            attrs={"long_name": "first and last year in the normal"},
        ),
    }


def _span(years: np.ndarray) -> str:
    """Label ascending years with their first and last, as 1991-2020. None give an empty label."""
    return "-".join(map(str, dict.fromkeys([*years[:1], *years[-1:]])))
