"""Daily station records as the NRCS's daily forecasts prepare them, on a 365-day calendar."""

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data.calendar import days_before, month_and_day

MAX_MISSING_DAYS = 8
COMMON_YEAR = 2001


def common_days_over(issues: tuple[str, ...]) -> Integers:
    return days_before(COMMON_YEAR, *np.array([month_and_day(issue) for issue in issues]).T)


def gap_filled_readings(
    records: xr.Dataset, issues: tuple[str, ...]
) -> tuple[dict[str, Floats], Floats]:
    """Each element on the eves (station, issue, year), and all (station, element, day, year).

    A missing day repeats the day before, until a station-year has missed more than 8; from then on
    it is NaN. A 366th day says whether the station-year may be trained on: it is 0 if no more than
    8 days are missing before its last report, and NaN otherwise.
    """
    years = records["year"].to_numpy()
    day = np.arange(365)[:, None]
    to_march = days_before(COMMON_YEAR, 3)
    skipping_leap_day = day + (day >= to_march) * (days_before(years, 3) - to_march)
    days_over, eves, daily = common_days_over(issues), {}, []
    for element in (name for name in ("swe", "precip") if name in records):
        values = np.take_along_axis(records[element].to_numpy(), skipping_leap_day[:, None], axis=0)
        filled = np.full((366, *values.shape[1:]), np.nan)
        latest, missed, missed_within = np.zeros((3, *values.shape[1:]))
        for today, reading in zip(filled, values, strict=False):
            reported = ~np.isnan(reading)
            missed += ~reported
            latest[reported], missed_within[reported] = reading[reported], missed[reported]
            today[...] = np.where(missed <= MAX_MISSING_DAYS, latest, np.nan)
        filled[-1] = np.where((missed_within <= MAX_MISSING_DAYS) & (missed < 365), 0.0, np.nan)
        eve = np.where(days_over[:, None, None] > 0, filled[days_over - 1], np.nan)
        eves[element] = eve.swapaxes(0, 1)
        daily.append(filled.swapaxes(0, 1))
    return eves, np.stack(daily, axis=1)
