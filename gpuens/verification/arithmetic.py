"""The ratio and the correlation that all scores share, which are NaN where they are undefined."""

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Floats

MIN_YEARS_TO_CORRELATE = 3


def divide_or_nan(numerator: ArrayLike, denominator: ArrayLike) -> Floats:
    """Divide, giving NaN where the denominator is not positive.

    Every denominator here is a count, a loss or a volume, so a negative one has no meaning either.
    """
    return np.asarray(numerator / np.where(np.greater(denominator, 0), denominator, np.nan))


def pearson_correlation(
    x: ArrayLike,
    y: ArrayLike,
    min_years: int = MIN_YEARS_TO_CORRELATE,
    n_years: ArrayLike | None = None,
) -> Floats:
    """Correlate two (..., pair) arrays along their last axis, over the pairs with both values.

    The result is NaN where either series is constant, or where the pairs come from fewer than
    `min_years` years. Each pair is a year, unless `n_years` counts them for each series.
    """
    first, second = np.broadcast_arrays(np.asarray(x, np.float64), np.asarray(y, np.float64))
    has_both = ~np.isnan(first + second)
    years = has_both.sum(axis=-1) if n_years is None else np.asarray(n_years)
    defined = (years >= min_years) & _varies(first, has_both) & _varies(second, has_both)
    a, b = (_anomalies(values, has_both) for values in (first, second))
    scale = np.sqrt((a * a).sum(axis=-1)) * np.sqrt((b * b).sum(axis=-1))
    return np.where(defined, divide_or_nan((a * b).sum(axis=-1), scale).clip(-1, 1), np.nan)


def _anomalies(values: Floats, used: np.ndarray) -> Floats:
    """Take the mean off the values that are used, and make the others zero."""
    mean = divide_or_nan(values.sum(axis=-1, where=used), used.sum(axis=-1))
    return np.where(used, values - mean[..., None], 0.0)


def _varies(values: Floats, used: np.ndarray) -> np.ndarray:
    """Compare the extremes, since the variance of equal values is a rounding error and not zero."""
    highest = values.max(axis=-1, where=used, initial=-np.inf)
    return np.asarray(highest > values.min(axis=-1, where=used, initial=np.inf))
