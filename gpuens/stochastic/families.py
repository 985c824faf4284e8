"""A state's distribution, normal or gamma, always held as its mean and standard deviation."""

from typing import Literal

import numpy as np
from scipy import special

from gpuens.backends.base import Floats

Family = Literal["normal", "gamma"]

FAMILIES = ("normal", "gamma")
NEWTON_STEPS = 4


def sufficient_statistic(family: str, values: Floats) -> Floats:
    """What, beside the values themselves, a fit needs of them."""
    return np.log(values) if family == "gamma" else values * values


def log_density_terms(family: str, mean: Floats, deviation: Floats) -> Floats:
    """The log density is [0] + [1] × value + [2] × its `sufficient_statistic`."""
    rate = mean / deviation**2
    if family == "normal":
        constant = -0.5 * (mean * rate + np.log(2 * np.pi * deviation**2))
        return np.stack([constant, rate, -0.5 / deviation**2])
    shape = mean * rate
    return np.stack([shape * np.log(rate) - special.gammaln(shape), -rate, shape - 1])


def maximum_likelihood_std(family: str, mean: Floats, mean_statistic: Floats) -> Floats:
    if family == "normal":
        return np.sqrt(np.maximum(mean_statistic - mean * mean, 0))
    gap = np.maximum(np.log(mean) - mean_statistic, 1e-9)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)  # Minka's first guess
    for _ in range(NEWTON_STEPS):
        slope = np.minimum(1 / shape - special.polygamma(1, shape), -1e-300)
        shape = shape - (shape < 1e5) * (np.log(shape) - special.digamma(shape) - gap) / slope
    return np.asarray(mean / np.sqrt(shape))


def state_quantile(family: str, mean: Floats, deviation: Floats, level: Floats) -> Floats:
    if family == "normal":
        return np.asarray(mean + deviation * special.ndtri(level))
    return np.asarray(special.gammaincinv((mean / deviation) ** 2, level) * deviation**2 / mean)


def state_cdf(family: str, mean: Floats, deviation: Floats, value: Floats) -> Floats:
    if family == "normal":
        return np.asarray(special.ndtr((value - mean) / deviation))
    scaled = np.maximum(value, 0) * mean / deviation**2
    return np.asarray(special.gammainc((mean / deviation) ** 2, scaled))
