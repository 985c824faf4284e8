"""The calendar dates of an archive's issues and seasons."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuens.water_year import first_of_month, month_and_day, month_position

Dates = NDArray[np.datetime64]


def issue_dates(archive: xr.Dataset) -> Dates:
    """(issue, year)."""
    month, day = np.array([month_and_day(issue) for issue in archive["issue"].to_numpy()]).T
    firsts = first_of_month(archive["year"].to_numpy(), month_position(month)[:, None])
    return np.asarray(firsts + (day[:, None] - 1))


def season_bounds(archive: xr.Dataset) -> Dates:
    """(site, year, 2): the season's first day, and the day after its last."""
    first, last = (month_position(archive[name]) for name in ("season_start", "season_end"))
    positions = np.stack([first, last + 1], axis=-1)[:, None]
    return first_of_month(archive["year"].to_numpy()[:, None], positions)
