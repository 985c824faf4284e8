"""Predictors from a site's own flow, each (site, issue, year).

They keep to the current water year, so that last year's season never enters this year's row.
"""

import numpy as np
from numpy.typing import NDArray

from gpuens.predictors.inputs import Floats

WINTER_MONTHS = 5  # October to February
RECENT_DAYS = 10
LEAST_SHARE_OF_DAYS = 0.7


def monthly_predictors(monthly: Floats, months_over: NDArray[np.int64]) -> dict[str, Floats]:
    before_october = np.full_like(monthly[:, :1], np.nan)
    each = np.concatenate([before_october, monthly], axis=1)
    so_far = np.concatenate([before_october, monthly.cumsum(axis=1)], axis=1)
    return {
        "flow_last_month": _signed_root(each[:, months_over]),
        "flow_oct_feb": _signed_root(so_far[:, np.minimum(months_over, WINTER_MONTHS)]),
    }


def gauged_predictors(
    flow: Floats, days_over: NDArray[np.int64], season_starts: NDArray[np.int64]
) -> dict[str, Floats]:
    """`flow` is (day, site, year), `days_over` (issue, year) and `season_starts` (site, year)."""
    total, reported = np.zeros((2, len(flow) + 1, *flow.shape[1:]))
    np.cumsum(np.nan_to_num(flow), axis=0, out=total[1:])
    np.cumsum(~np.isnan(flow), axis=0, out=reported[1:])
    site, year = np.arange(flow.shape[1])[:, None, None], np.arange(flow.shape[2])

    def root_of_mean(first: NDArray[np.int64]) -> Floats:
        days = reported[days_over, site, year] - reported[first, site, year]
        enough = (days > 0) & (days >= LEAST_SHARE_OF_DAYS * (days_over - first))
        summed = total[days_over, site, year] - total[first, site, year]
        return _signed_root(summed / np.where(enough, days, np.nan))

    return {
        "gauged_last_10_days": root_of_mean(np.maximum(days_over - RECENT_DAYS, 0)),
        "gauged_season_so_far": root_of_mean(season_starts[:, None]),
    }


def _signed_root(values: Floats) -> Floats:
    return np.copysign(np.sqrt(np.abs(values)), values)
