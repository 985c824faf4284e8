"""Correlate columns that have gaps with a target, over each fold's training years."""

from dataclasses import dataclass
from typing import Any

from gpuens.backends.base import NEGLIGIBLE_VARIANCE, Array
from gpuens.predictors.cases import Cases


@dataclass(frozen=True)
class Correlation:
    """Statistics of each column and the target, over the training years that have both."""

    years: Array  # how many those are
    mean: Array  # of the column
    std: Array  # of the column; 1 where it is constant
    r: Array  # 0 where either is constant
    varies: Array  # the column is not constant


def correlate(cases: Cases, series: Array, target: Array) -> Correlation:
    """Correlate each column of series (case, column, year) with target (case, year).

    The target must be zero outside the training years.
    """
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


def correlation_from_sums(
    xp: Any, years: Array, x: Array, xx: Array, y: Array, yy: Array, xy: Array
) -> Correlation:
    """Compute Pearson's r from the count and the sums of x, x * x, y, y * y and x * y."""
    per_year = 1 / xp.maximum(years, 1.0)
    mean_x, mean_y = x * per_year, y * per_year
    squares_x, squares_y = xx - x * mean_x, yy - y * mean_y  # about the means
    varies = squares_x > NEGLIGIBLE_VARIANCE * xx
    defined = varies & (squares_y > NEGLIGIBLE_VARIANCE * yy)
    r = (xy - x * mean_y) / xp.sqrt(xp.where(defined, squares_x * squares_y, xp.inf))
    std = xp.sqrt(xp.where(varies, squares_x * per_year, 1.0))
    return Correlation(years, mean_x, std, r, varies)


def mean_z_score(cases: Cases, series: Array, fit: Correlation, weight: Array) -> Array:
    """Average the z-scores of the columns that report in each year, giving (case, year).

    The index is sum(w z) / sum(|w|), so a negative weight (case, column) inverts its column.
    """
    xp, product = cases.xp, cases.backend.ordered_product
    missing = xp.isnan(series)
    z = xp.where(missing, 0.0, (series - fit.mean[..., None]) / fit.std[..., None])
    reporting = product(xp.abs(weight)[:, None, :], xp.astype(~missing, xp.float64))[:, 0, :]
    return product(weight[:, None, :], z)[:, 0, :] / xp.where(reporting > 0, reporting, xp.nan)
