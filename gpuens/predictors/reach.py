"""How far into a water year its data go."""

import numpy as np
import xarray as xr

from gpuens.data.calendar import days_before, month_and_day, month_position
from gpuens.data.job import JobSpec
from gpuens.predictors.climate import climate_is_known


def issues_reached(records: xr.Dataset, job: JobSpec, year: int) -> tuple[str, ...]:
    """Those whose eve, or a later day, has a record at any station or site."""
    now, issues = records.sel(year=year), job.issues
    has_climate = climate_is_known(records, job, year)
    month, day = np.array([month_and_day(issue) for issue in issues]).T
    if "predictor_table" in now:
        # A date is reached once a column that is new on it has a value.
        known = now["known"].to_numpy()
        filled = now["predictor_table"].notnull().any("site").to_numpy()
        new = known & (known.cumsum(axis=0) == 1)
        shown = (np.where(new.any(axis=1, keepdims=True), new, known) & filled).any(axis=1)
        reached = np.logical_or.accumulate((shown & new.any(axis=1))[::-1])[::-1]
        for issue in range(1, len(issues)):
            reached[issue] |= reached[issue - 1] and not new[issue].any()
    elif daily := [name for name in ("swe", "precip", "daily_flow") if name in now]:
        days = max(_length_reported(now[name]) for name in daily)
        reached = (days_before(year, month, day) <= days) & ((days > 0) | has_climate)
    elif job.climate and "monthly" not in now:
        reached = has_climate
    else:
        months = _length_reported(now["monthly"].T) if "monthly" in now else 12
        reached = (month_position(month) <= months) & ((months > 0) | has_climate)
    return tuple(issue for issue, is_reached in zip(issues, reached, strict=True) if is_reached)


def _length_reported(values: xr.DataArray) -> int:
    """Of (time, place): how far along time any place reports."""
    return int(np.flatnonzero(values.notnull().to_numpy().any(axis=1)).max(initial=-1)) + 1
