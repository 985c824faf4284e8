"""The user's series as predictors: their values, and how far they reach into a forecast's year."""

import logging
from collections.abc import Sequence

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats
from gpuens.data.calendar import dates_of_issues
from gpuens.data.job import JobSpec
from gpuens.errors import format_count, format_list

log = logging.getLogger(__name__)


def series_values(records: xr.Dataset, name: str, issues: Sequence[str]) -> Floats:
    """Return the value of [series.NAME] that was known on each date, as (site, issue, year)."""
    return records[f"series {name}"].sel(issue=list(issues)).to_numpy()


def series_reach(records: xr.Dataset, job: JobSpec, year: int) -> Booleans:
    """Flag the issue dates of `year` for which some series has all the rows that are due.

    A value that only stands in for a late one does not show that its date has come.
    """
    days = dates_of_issues(job.issues, [year])[:, 0].astype(np.int64)
    reached = np.zeros(len(days), dtype=bool)
    for name in job.series:
        has_value = ~np.isnan(series_values(records.sel(year=[year]), name, job.issues)[..., 0])
        has_begun = np.logical_or.accumulate(has_value, axis=1)
        reached |= (has_begun & (days < records[f"due {name}"].to_numpy()[:, None])).any(axis=0)
    return reached


def warn_of_stale_series(records: xr.Dataset, job: JobSpec, year: int) -> None:
    """Say where a forecast of `year` lacks a series that other years have, or has an old value."""
    days = dates_of_issues(job.issues, [year])[:, 0].astype(np.int64)
    for name, settings in job.series.items():
        has_value = ~np.isnan(series_values(records, name, job.issues))  # (site, issue, year)
        has_now = has_value[..., records.indexes["year"].get_loc(year)]
        is_overdue = days >= records[f"due {name}"].to_numpy()[:, None]
        for flags, fault, outcome in (
            (has_value.any(axis=2) & ~has_now, "is missing or too old", "do without it"),
            (has_now & is_overdue, "lacks its latest row", "take an older value"),
        ):
            if flags.any():
                sites = records["site"].to_numpy()[flags.any(axis=1)]
                issues = np.array(job.issues)[flags.any(axis=0)]
                log.warning(
                    f"{format_list(settings.file, 3)}: [series.{name}] {fault} on "
                    f"{format_list(issues, 4)} of water year {year}, at "
                    f"{format_count(len(sites), 'site')} ({format_list(sites, 3)}). Those "
                    f"forecasts {outcome}."
                )
