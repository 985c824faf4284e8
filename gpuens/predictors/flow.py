"""Predictors from a site's own flow, each (site, issue, year).

They keep to the current water year, so that last year's season never enters this year's row.
"""

import numpy as np

from gpuens.backends.base import Floats, Integers
from gpuens.predictors.cases import signed_root

WINTER_MONTHS = 5  # October to February
MIN_RECENT_DAYS = 3  # early in a month, 'this month' starts this many days back
MIN_SHARE_OF_DAYS = 0.7  # that must have a flow, for their mean to count


def monthly_predictors(monthly: Floats, months_over: Integers) -> dict[str, Floats]:
    """Make predictors from the square root of monthly volume (site, month, year).

    `months_over` (issue,) counts the water year's months that have ended by each issue date.
    """
    # With a blank month in front, position m holds the latest month once m months are over.
    before_october = np.full_like(monthly[:, :1], np.nan)
    latest = np.concatenate([before_october, monthly], axis=1)
    so_far = np.concatenate([before_october, monthly.cumsum(axis=1)], axis=1)
    return {
        "flow_last_month": signed_root(np, latest[:, months_over]),
        "flow_october": signed_root(np, latest[:, np.minimum(months_over, 1)]),
        "flow_oct_feb": signed_root(np, so_far[:, np.minimum(months_over, WINTER_MONTHS)]),
    }


def gauged_predictors(
    flow: Floats, days_over: Integers, month_starts: Integers, season_starts: Integers
) -> dict[str, Floats]:
    """Make predictors from the square root of mean daily flow (day, site, year).

    `days_over` and `month_starts` (issue, year), and `season_starts` (site, year), count days of
    the water year. Both predictors are blank until the season has begun, because winter flow below
    a dam reflects its releases more than the basin.
    """
    total, reported = np.zeros((2, len(flow) + 1, *flow.shape[1:]))
    np.cumsum(np.nan_to_num(flow), axis=0, out=total[1:])
    np.cumsum(~np.isnan(flow), axis=0, out=reported[1:])
    site, year = np.arange(flow.shape[1])[:, None, None], np.arange(flow.shape[2])

    def root_of_mean(first: Integers) -> Floats:
        days = reported[days_over, site, year] - reported[first, site, year]
        enough = (days > 0) & (days >= MIN_SHARE_OF_DAYS * (days_over - first))
        enough &= days_over > season_starts[:, None]
        summed = total[days_over, site, year] - total[first, site, year]
        return np.asarray(signed_root(np, summed / np.where(enough, days, np.nan)))

    recent = np.maximum(np.minimum(month_starts, days_over - MIN_RECENT_DAYS), 0)
    return {
        "gauged_this_month": root_of_mean(recent),
        "gauged_season_so_far": root_of_mean(season_starts[:, None]),
    }
