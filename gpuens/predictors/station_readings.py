"""Each station's snow and precipitation on the eve of each issue date."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuens.predictors.inputs import Floats
from gpuens.water_year import days_before

STALEST_DAYS = 8  # how old a reading may be, where later days are missing


def station_readings(records: xr.Dataset, days_over: NDArray[np.int64]) -> dict[str, Floats]:
    """Each element's (station, issue, year), given the (issue, year) days that are over."""
    readings = {
        element: _latest(records[element].to_numpy(), days_over)
        for element in ("swe", "precip")
        if element in records
    }
    to_april = days_before(records["year"].to_numpy(), 4)
    melting = days_over > to_april
    if "swe" in records and melting.any():
        swe = records["swe"].to_numpy()
        # A station that was silent around 1 April may have missed its peak.
        seen = melting & ~np.isnan(_latest(swe, to_april[None]))
        readings["peak_swe"] = np.where(seen, _peak(swe, days_over), np.nan)
    return readings


def _latest(daily: Floats, days_over: NDArray[np.int64]) -> Floats:
    station, year = np.arange(daily.shape[1])[:, None, None], np.arange(daily.shape[2])
    latest = np.full((daily.shape[1], *days_over.shape), np.nan)
    for age in range(STALEST_DAYS, 0, -1):
        reading = daily[np.maximum(days_over - age, 0), station, year]
        latest = np.where((days_over >= age) & ~np.isnan(reading), reading, latest)
    return latest


def _peak(daily: Floats, days_over: NDArray[np.int64]) -> Floats:
    peaks = np.full((daily.shape[1], *days_over.shape), np.nan)
    running = np.full(daily.shape[1:], np.nan)
    for day in range(days_over.max()):
        np.fmax(running, daily[day], out=running)
        issue, year = np.nonzero(days_over == day + 1)
        peaks[:, issue, year] = running[:, year]
    return peaks
