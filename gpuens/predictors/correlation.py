"""Correlate columns that have gaps with a target, over each fold's training years."""

from dataclasses import dataclass
from typing import Any

from gpuens.backends.base import NEGLIGIBLE_VARIANCE, Array
from gpuens.predictors.cases import Cases


@dataclass(frozen=True)
class Correlation:
    years: Array  # in which both are present
    mean: Array  # of the column
    std: Array  # of the column; 1 where it is constant
    r: Array  # 0 where either is constant
    varies: Array


def correlation_from_sums(
    xp: Any, years: Array, x: Array, xx: Array, y: Array, yy: Array, xy: Array
) -> Correlation:
    share = 1 / xp.maximum(years, 1.0)
    mean_x, mean_y = x * share, y * share
    spread_x, spread_y = xx - x * mean_x, yy - y * mean_y
    varies = spread_x > NEGLIGIBLE_VARIANCE * xx
    defined = varies & (spread_y > NEGLIGIBLE_VARIANCE * yy)
    r = (xy - x * mean_y) / xp.sqrt(xp.where(defined, spread_x * spread_y, xp.inf))
    std = xp.sqrt(xp.where(varies, spread_x * share, 1.0))
    return Correlation(years, mean_x, std, r, varies)


def correlate(cases: Cases, series: Array, target: Array) -> Correlation:
    """Each of series (case, column, year) with target (case, year), zero if not trained."""
    xp, product = cases.xp, cases.backend.ordered_product
    present = ~xp.isnan(series) & cases.train[:, None, :]
    x = xp.where(present, series, 0.0)
    powers = xp.stack([xp.ones_like(target), target, target * target], axis=-1)
    of_y, with_x = product(xp.astype(present, xp.float64), powers), product(x, powers)
    return correlation_from_sums(
        xp,
        years=of_y[..., 0],
        x=with_x[..., 0],
        xx=cases.backend.ordered_sum(x * x),
        y=of_y[..., 1],
        yy=of_y[..., 2],
        xy=with_x[..., 1],
    )


def mean_z_score(cases: Cases, series: Array, fit: Correlation, weight: Array) -> Array:
    """(case, year): the weighted mean over the columns that report; a negative weight inverts."""
    xp, product = cases.xp, cases.backend.ordered_product
    missing = xp.isnan(series)
    z = xp.where(missing, 0.0, (series - fit.mean[..., None]) / fit.std[..., None])
    reporting = product(xp.abs(weight)[:, None, :], xp.astype(~missing, xp.float64))[:, 0, :]
    return product(weight[:, None, :], z)[:, 0, :] / xp.where(reporting > 0, reporting, xp.nan)
