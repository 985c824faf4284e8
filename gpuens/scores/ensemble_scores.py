"""Scores of single forecasts. `members` is (..., member) and sorted; `observed` is (...)."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]


def sorted_quantiles(values: Floats, levels: ArrayLike, count: ArrayLike | None = None) -> Floats:
    """(..., level), interpolated linearly among the first `count` values (default: all)."""
    last = np.maximum(np.asarray(values.shape[-1] if count is None else count) - 1, 0)[..., None]
    position = np.broadcast_to(last * np.asarray(levels), (*values.shape[:-1], np.size(levels)))
    below = position.astype(int)
    low, high = (
        np.take_along_axis(values, index, axis=-1).astype(np.float64)
        for index in (below, np.minimum(below + 1, last))
    )
    return np.asarray(low + (position - below) * (high - low))


def quantile_loss(quantiles: Floats, observed: Floats, *, levels: Floats) -> Floats:
    """Twice the pinball loss, averaged over the levels, as in the Water Supply Forecast Rodeo."""
    error = observed[..., None] - quantiles
    return np.asarray(2 * np.maximum(levels * error, (levels - 1) * error).mean(axis=-1))


def crps(members: Floats, observed: Floats) -> Floats:
    """E|X - y| - E|X - X'| / 2. On sorted members the second term is one weighted sum."""
    m = members.shape[-1]
    error = members - observed[..., None]
    return np.asarray(np.abs(error).mean(axis=-1) - error @ (2 * np.arange(m) + 1 - m) / m**2)


def ranked_probability_score(cumulative: Floats, observed: Floats, *, edges: Floats) -> Floats:
    """The sum over category `edges` of (P(volume <= edge) - [observed <= edge])^2."""
    return np.asarray(((cumulative - (observed[..., None] <= edges)) ** 2).sum(axis=-1))
