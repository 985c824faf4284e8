"""What the snow and precipitation stations read on the eve of each issue date."""

from functools import cache, partial
from typing import Annotated

import numpy as np
import xarray as xr

from gpuens.backends.base import Array, Backend, Booleans, Floats, Int32s, Integers
from gpuens.backends.kernels import kernel
from gpuens.backends.select import host_backend
from gpuens.data.calendar import days_before
from gpuens.data.quality.station_days import MAX_READING_AGE_DAYS, REJECTED
from gpuens.predictors.issue_values import IssueValues

# In the order that the kernel numbers them. The last three allow for snow that has melted.
ALL_ELEMENTS = ("swe", "precip", "peak_swe", "april_swe_plus_precip", "month_swe_plus_precip")
# Snow at the start of the target's period, plus precipitation since, is the water that it has had.
# Which period that is depends on whether months were taken off the target.
FOR_WHOLE_SEASON = ("peak_swe", "april_swe_plus_precip")
FOR_REST_OF_SEASON = ("month_swe_plus_precip",)


def suited_elements(elements: tuple[str, ...]) -> Booleans:
    """Flag the elements that suit the whole season, and then those that suit the rest of it."""
    return ~np.array([np.isin(elements, names) for names in (FOR_REST_OF_SEASON, FOR_WHOLE_SEASON)])


def station_readings(
    records: xr.Dataset, days_over: Integers, month_starts: Integers | None
) -> tuple[tuple[str, ...], IssueValues]:
    """Name the elements that the records give, and read them (station, issue, element, year).

    Besides `swe` and `precip`, issue dates after 1 April get elements that allow for snow that has
    melted. `days_over` and `month_starts` (issue, year) count days of the water year;
    `month_starts` is None if no month is ever taken off the target.
    """
    sizes, to_april = records.sizes, days_before(records["year"].to_numpy(), 4)
    swe, precip = (
        np.ascontiguousarray(records[name])
        if name in records
        else np.empty((0, sizes["station"], sizes["year"]))
        for name in ALL_ELEMENTS[:2]
    )
    has_swe, has_precip = len(swe) > 0, len(precip) > 0
    has_melt = has_swe and bool((days_over > to_april).any())
    has_both = has_melt and has_precip
    elements = np.flatnonzero(
        [has_swe, has_precip, has_melt, has_both, has_both and month_starts is not None]
    )
    starts = days_over if month_starts is None else month_starts

    def read(backend: Backend, daily: list[Array], stations: Integers, issues: Integers) -> Array:
        indices = stations, elements, days_over[issues], starts[issues], to_april
        int32s = (np.asarray(index, dtype=np.int32) for index in indices)
        return read_on_eves(backend, daily[0], daily[1], *int32s)

    @cache
    def kept_on(backend: Backend) -> list[Array]:
        kept = [backend.keep_on_device(daily) for daily in (swe, precip)]
        return [] if any(daily is None for daily in kept) else kept

    def derive_on(backend: Backend, stations: Integers, issues: Integers) -> Array:
        return read(backend, kept, stations, issues) if (kept := kept_on(backend)) else None

    derive = partial(read, host_backend(), [swe, precip])
    shape = sizes["station"], len(days_over), len(elements), sizes["year"]
    return tuple(ALL_ELEMENTS[n] for n in elements), IssueValues.derived(derive, shape, derive_on)


@kernel("readings.hpp", items="chosen year")
def read_on_eves(
    swe: Annotated[Floats, "swe_day station year"],
    precip: Annotated[Floats, "precip_day station year"],
    stations: Annotated[Int32s, "chosen"],
    elements: Annotated[Int32s, "element"],
    days_over: Annotated[Int32s, "issue year"],
    month_starts: Annotated[Int32s, "issue year"],
    to_april: Annotated[Int32s, "year"],
) -> Annotated[Floats, "chosen issue element year"]:
    """Read some of `ALL_ELEMENTS` at some stations. A record that the job lacks has no days."""
    swe, precip, melting = swe[:, stations], precip[:, stations], days_over > to_april
    values = [_latest(swe, days_over), _latest(precip, days_over)]
    if melting.any():
        # A station that was silent around 1 April may have missed its peak.
        has_peak = melting & ~np.isnan(_latest(swe, to_april[None]))
        peak = _peak(swe, days_over)
        values.append(np.where(has_peak, peak, np.nan))
        for start in (to_april[None], month_starts):
            since = values[1] - _latest(precip, start)
            values.append(np.where(melting & ~np.isnan(peak), _latest(swe, start) + since, np.nan))
    else:
        values += [np.full_like(values[0], np.nan)] * 3
    return np.stack(values, axis=2)[:, :, elements]


def _latest(daily: Floats, days_over: Int32s) -> Floats:
    """Take the latest recent reading before each date, from (day, station, year)."""
    station, year = np.arange(daily.shape[1])[:, None, None], np.arange(daily.shape[2])
    latest = np.full((daily.shape[1], *days_over.shape), np.nan)
    for age in range(MAX_READING_AGE_DAYS if len(daily) else 0, 0, -1):
        reading = daily[np.maximum(days_over - age, 0), station, year]
        latest = np.where((days_over >= age) & ~np.isnan(reading), reading, latest)
    return np.where(latest == REJECTED, np.nan, latest)


def _peak(daily: Floats, days_over: Int32s) -> Floats:
    """Take the highest reading before each date, or NaN if the latest one was rejected."""
    peaks = np.full((daily.shape[1], *days_over.shape), np.nan)
    running, is_rejected = np.full(daily.shape[1:], np.nan), np.zeros(daily.shape[1:], dtype=bool)
    for day, today in enumerate(daily[: days_over.max()]):
        np.fmax(running, today, out=running)
        np.copyto(is_rejected, today == REJECTED, where=~np.isnan(today))
        issue, year = np.nonzero(days_over == day + 1)
        peaks[:, issue, year] = np.where(is_rejected, np.nan, running)[:, year]
    return peaks
