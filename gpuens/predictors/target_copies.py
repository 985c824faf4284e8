"""Warn of a column or series that is nearly the outcome itself, in any unit or transformation."""

import logging

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Booleans, Floats
from gpuens.data.calendar import month_position, months_and_days
from gpuens.data.job import JobSpec
from gpuens.errors import format_count, format_list
from gpuens.predictors.correlation import correlate

MIN_YEARS = 10
MAX_CORRELATION = 0.99
MAX_RANK_CORRELATION_IN_ORDER = 0.7  # a flag of the wettest fifth of the years has this
MAX_SHARE_AGAINST = 0.15  # of the yearly changes; with more, the ranks need no look
ISSUES_COMPARED = 24

log = logging.getLogger(__name__)


def warn_of_target_copies(records: xr.Dataset, job: JobSpec) -> None:
    """Give one warning for each column and series that is nearly the outcome at any site.

    A series is looked at only until a month of the season is over, since flow to date then rightly
    comes near the outcome.
    """
    sites, outcome = records["site"].to_numpy(), records["outcome"].to_numpy()

    def check(subject: str, values: Floats, advice: str) -> None:
        r = _closeness(values, outcome).max(axis=1, initial=0)
        if r.any():
            near = sites[r > 0]
            where = f" at {format_count(len(near), 'site')}: {format_list(near, 3)}"
            log.warning(
                f"{subject} is nearly the target itself{where if len(sites) > 1 else ''} "
                f"(r = {r.max():.3f}). {advice}, the hindcast will flatter the method."
            )

    if job.data.table:
        table = records["predictor_table"].to_numpy()
        for n, column in enumerate(records["column"].to_numpy()):
            subject = f"{job.data.table.path}: '{column}'"
            check(subject, table[:, [n]], "Unless it is known on the issue date")
    months = month_position(months_and_days(job.issues)[0])
    is_early = months <= month_position(records["season_start"])[:, None]  # (site, issue)
    issues = np.flatnonzero(is_early.any(axis=0))
    issues = issues[:: -1 - len(issues) // ISSUES_COMPARED]
    for name, settings in job.series.items():
        values = records[f"series {name}"].to_numpy()[:, issues]
        check(
            f"{format_list(settings.file, 3)}: [series.{name}]",
            np.where(is_early[:, issues, None], values, np.nan),
            "If its rows are dated before they were known",
        )


def _closeness(values: Floats, outcome: Floats) -> Floats:
    """Return |r| where values (site, n, year) are nearly the outcome, and otherwise 0.

    It is the greater of the values' correlation and their ranks'. The ranks' need not be as high if
    no two years are in the wrong order, since the rest is then rounding.
    """
    fit = correlate(values, ~np.isnan(outcome), outcome)
    r = np.where(fit.years >= MIN_YEARS, np.abs(fit.r), 0.0)
    is_near = r > MAX_CORRELATION

    steps = np.diff(values) * np.diff(outcome)[:, None]
    along, against = (steps > 0).sum(axis=-1), (steps < 0).sum(axis=-1)
    may_be = (r > 0) & (np.minimum(along, against) <= MAX_SHARE_AGAINST * (along + against))
    pair = values[may_be], outcome[np.nonzero(may_be)[0]]
    has_both = ~np.isnan(sum(pair))
    x, y = (pd.DataFrame(np.where(has_both, one, np.nan)).rank(axis=1).to_numpy() for one in pair)
    of_ranks = correlate(x[:, None], has_both, y).r[:, 0]
    is_in_order = _never_falls(x * np.sign(of_ranks)[:, None], y)
    limit = np.where(is_in_order, MAX_RANK_CORRELATION_IN_ORDER, MAX_CORRELATION)
    is_near[may_be] |= np.abs(of_ranks) > limit
    r[may_be] = np.maximum(r[may_be], np.abs(of_ranks))
    return np.where(is_near, r, 0.0)


def _never_falls(x: Floats, y: Floats) -> Booleans:
    """Flag the rows (n, year) in which x never falls as y rises."""
    return np.asarray(~(np.diff(np.take_along_axis(x, np.lexsort((x, y)), axis=1)) < 0).any(axis=1))
