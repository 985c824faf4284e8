"""The NRCS's way to state a forecast: exceedance levels, set against a normal."""

import numpy as np
import xarray as xr

EXCEEDANCE_PERCENT = np.array([90, 70, 50, 30, 10])
MIN_NORMAL_YEARS = 20


def normals(record: xr.DataArray, year: int) -> xr.DataArray:
    """Return each site's median over the last whole 30-year period before `year`.

    Periods end on a decade, so 2021 to 2030 take 1991-2020. A site with too few years in the period
    takes the median of its whole (site, record_year) record.
    """
    volumes = record.to_pandas().T
    last = (year - 1) // 10 * 10
    period = volumes.loc[last - 29 : last]
    return xr.DataArray(
        np.where(period.count() >= MIN_NORMAL_YEARS, period.median(), volumes.median()),
        dims="site",
        attrs={"units": record.attrs["units"], "period": f"{last - 29}-{last}"},
    )
