"""Correlate columns that have gaps with a target, over each fold's training years.

These are the NumPy statements of `kernels/correlation.hpp`, for the kernels that share it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuens.backends.base import NEGLIGIBLE_VARIANCE, Array, Booleans, Floats
from gpuens.backends.numpy import ordered_sum


@dataclass(frozen=True)
class Correlation:
    """Statistics of each column and the target, over the training years that have both."""

    years: Array  # how many those are
    mean: Array  # of the column
    std: Array  # of the column; 1 where it is constant
    r: Array  # 0 where either is constant
    varies: Array  # the column is not constant


def correlate(series: Floats, train: Booleans, target: Floats) -> Correlation:
    """Correlate each column of series (case, column, year) with target (case, year)."""
    present = ~np.isnan(series) & train[:, None]
    x, y = np.where(present, series, 0.0), np.where(present, target[:, None], 0.0)
    return correlation_from_sums(np, *map(ordered_sum, (present, x, x * x, y, y * y, x * y)))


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


def mean_z_score(series: Floats, fit: Correlation, weight: Floats) -> Floats:
    """Average the z-scores of the columns that report in each year, giving (case, year).

    The index is sum(w z) / sum(|w|), so a negative weight (case, column) inverts its column.
    """
    present = ~np.isnan(series)
    z = np.where(present, (series - fit.mean[..., None]) / fit.std[..., None], 0.0)
    reporting = ordered_sum(np.abs(weight)[..., None] * present, axis=1)
    return ordered_sum(weight[..., None] * z, axis=1) / np.where(reporting > 0, reporting, np.nan)
