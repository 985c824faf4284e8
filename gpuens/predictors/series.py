"""The user's series as predictors: their values, and how far they reach into a forecast's year."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats
from gpuens.data.calendar import dates_of_issues
from gpuens.data.job import JobSpec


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
