"""Is a difference more than luck? The year is the unit, since its sites share their weather."""

from functools import lru_cache

import numpy as np
from scipy.special import bdtr, ndtr, stdtrit

from gpuens.backends.base import Floats
from gpuens.scores.pooled_scores import divide_or_nan

CONFIDENCE = 0.95
RESAMPLES = 2000
MIN_YEARS = 5


def skill_of_pairs(totals: Floats) -> Floats:
    """(..., forecast, against) from (..., forecast) totals of a score, where less is better."""
    return 1 - divide_or_nan(totals[..., :, None], totals[..., None, :])


def skill_interval(yearly: Floats, seed: int) -> Floats:
    """(2, forecast, against), from (year, forecast) totals, by resampling whole years.

    Plain percentiles are too narrow for 20 years, so they are expanded (Hesterberg, 2015).
    """
    years, forecasts = yearly.shape
    if years < MIN_YEARS:
        return np.full((2, forecasts, forecasts), np.nan)
    tail = ndtr(np.sqrt(years / (years - 1)) * stdtrit(years - 1, (1 - CONFIDENCE) / 2))
    skill = skill_of_pairs(_times_drawn(years, seed) @ yearly)
    return np.asarray(np.quantile(skill, [tail, 1 - tail], axis=0))


@lru_cache(maxsize=64)
def _times_drawn(years: int, seed: int) -> Floats:
    chances = np.full(years, 1 / years)
    return np.random.default_rng(seed).multinomial(years, chances, RESAMPLES).astype(np.float64)


def wins(totals: Floats) -> np.ndarray:
    """(..., forecast, against): whether it is better, by more than single precision's rounding."""
    return np.asarray(totals[..., :, None] < totals[..., None, :] * (1 - 1e-6))


def sign_test(better: np.ndarray) -> Floats:
    """Two-sided p-values, from (..., forecast, against) counts of the years that each won."""
    worse = np.swapaxes(better, -1, -2)
    return np.asarray(np.minimum(1, 2 * bdtr(np.minimum(better, worse), better + worse, 0.5)))
