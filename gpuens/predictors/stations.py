"""Predictors from snow and precipitation stations, as read on the eve of each issue date."""

import numpy as np
import xarray as xr

from gpuens.backends.base import Array, Floats, Integers
from gpuens.data.calendar import days_before
from gpuens.predictors.cases import Cases

MAX_READING_AGE_DAYS = 8  # how old a reading may be, where later days are missing

# Snow at the start of the target's period, plus precipitation since, is the water that it has had.
# Which period that is depends on whether months were taken off the target.
FOR_WHOLE_SEASON = ("peak_swe", "april_swe_plus_precip")
FOR_REST_OF_SEASON = ("month_swe_plus_precip",)


def station_readings(
    records: xr.Dataset, days_over: Integers, month_starts: Integers | None
) -> dict[str, Floats]:
    """Read each element (station, issue, year) on the eve of each issue date.

    Besides `swe` and `precip`, issue dates after 1 April get elements that allow for snow that has
    melted. `days_over` and `month_starts` (issue, year) count days of the water year;
    `month_starts` is None if no month is ever taken off the target.
    """
    daily = {name: records[name].to_numpy() for name in ("swe", "precip") if name in records}
    readings = {name: _latest(values, days_over) for name, values in daily.items()}
    to_april = days_before(records["year"].to_numpy(), 4)[None]
    melting = days_over > to_april
    if "swe" not in daily or not melting.any():
        return readings

    # A station that was silent around 1 April may have missed its peak.
    has_peak = melting & ~np.isnan(_latest(daily["swe"], to_april))
    readings["peak_swe"] = np.where(has_peak, _peak(daily["swe"], days_over), np.nan)
    starts = {"april_swe_plus_precip": to_april, "month_swe_plus_precip": month_starts}
    for name, start in starts.items():
        if "precip" in daily and start is not None:
            since = readings["precip"] - _latest(daily["precip"], start)
            readings[name] = np.where(melting, _latest(daily["swe"], start) + since, np.nan)
    return readings


def _latest(daily: Floats, days_over: Integers) -> Floats:
    """Take the latest recent reading before each date, from (day, station, year)."""
    station, year = np.arange(daily.shape[1])[:, None, None], np.arange(daily.shape[2])
    latest = np.full((daily.shape[1], *days_over.shape), np.nan)
    for age in range(MAX_READING_AGE_DAYS, 0, -1):
        reading = daily[np.maximum(days_over - age, 0), station, year]
        latest = np.where((days_over >= age) & ~np.isnan(reading), reading, latest)
    return latest


def _peak(daily: Floats, days_over: Integers) -> Floats:
    """Take the highest reading before each date, from (day, station, year)."""
    peaks = np.full((daily.shape[1], *days_over.shape), np.nan)
    running = np.full(daily.shape[1:], np.nan)
    for day in range(days_over.max()):
        np.fmax(running, daily[day], out=running)
        issue, year = np.nonzero(days_over == day + 1)
        peaks[:, issue, year] = running[:, year]
    return peaks


def at_sites(cases: Cases, by_station: np.ndarray, links: Integers | None = None) -> Array:
    """Upload a host array (station, ...), and arrange it as (site, slot, ...).

    `links` defaults to the sites' stations. A slot with none is NaN. There is always at least one.
    """
    links = cases.inputs.site_station if links is None else links
    links = links if links.size else np.full((len(links), 1), -1)
    padded = np.concatenate([by_station, np.full((1, *by_station.shape[1:]), np.nan)])
    upload = cases.backend.to_device
    taken = cases.xp.take(upload(padded), upload(links.ravel() % len(padded)), axis=0)
    return cases.xp.reshape(taken, (*links.shape, *by_station.shape[1:]))


def for_target_period(cases: Cases, by_element: Array) -> Array:
    """Blank the elements of (case, element, ...) that do not suit the case's target period."""
    whole, rest = (
        np.isin(cases.inputs.elements, names) for names in (FOR_WHOLE_SEASON, FOR_REST_OF_SEASON)
    )
    unsuited = np.where(cases.has_months_off[:, None], whole, rest)
    if not unsuited.any():
        return by_element
    unsuited = unsuited.reshape(unsuited.shape + (1,) * (by_element.ndim - 2))
    return cases.xp.where(cases.backend.to_device(unsuited), cases.xp.nan, by_element)
