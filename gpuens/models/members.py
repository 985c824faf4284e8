"""A forecast's members: evenly spaced quantiles of its distribution, in the order of scenarios.

The values have no sampling noise. Of m members, the one of rank i is the (i + 1/2) / m quantile.

Which member gets which rank is the only random choice. Member k stands for one random weighting
of the historical years, the same at every site and issue date, and is ranked by that weighted sum
of the years' errors. So members go together as the errors did, although no site looks at another.
"""

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Array, Backend, Integers, Limit, Mixture, QuantileFunction
from gpuens.backends.random import key_for, philox
from gpuens.predictors.cases import Cases

MAX_TIMES_THE_RECORD = 3.0  # the volume still to come, over the largest training outcome
SOFT_SHARE_OF_LOWEST = 0.5  # below this share of the driest training year, members bend upward
FLOAT32_MARGIN = 2e-7  # so that rounding a member cannot take it below what has been observed

KNOTS = 64  # at which a smooth distribution function is evaluated
REACH = 5.5  # standard deviations, which is beyond the outermost of a million members
# Errors are rounded to whole numbers with this root sum of squares. Their weighted sums are then
# exact, and so rank alike on every back end, and they fit the 16 bits that sort fastest.
ERROR_NORM = 60.0
MAX_SUM = 32767.0  # about one weighted sum in 10,000 is beyond it
WEIGHTS_A_COUNTER = 16  # Philox's random bytes
BYTES_A_MEMBER = 40  # of working memory, while members are ranked


def draw_members(
    cases: Cases, mixture: Mixture, errors: Array, limits: Array, slot: np.ndarray, out: Array
) -> None:
    """Fill row `slot` of `out` with each case's members; a slot of -1 skips the case.

    `errors` is (case, year), with 0 outside the training years. Its scale does not matter.
    """
    xp, backend, members = cases.xp, cases.backend, out.shape[1]
    wanted = np.flatnonzero(slot >= 0)
    if not wanted.size:
        return
    sums = _weighted_errors(cases, errors, members)
    step = max(1, backend.batch_bytes() // (BYTES_A_MEMBER * max(members, 8 * KNOTS)))
    for first in range(0, len(wanted), step):
        chosen = wanted[first : first + step]
        rows = backend.to_device(chosen)
        weight, centre, spread, own_sums, own_limits = (
            None if array is None else xp.take(array, rows, axis=0)
            for array in (mixture.weight, mixture.centre, mixture.spread, sums, limits)
        )
        backend.draw(
            quantile_function(backend, Mixture(weight, centre, spread, mixture.transform), members),
            own_limits,
            xp.argsort(own_sums, axis=1, stable=True),
            backend.to_device(slot[chosen].astype(np.int32)),
            out,
        )


def quantile_function(backend: Backend, mixture: Mixture, members: int) -> QuantileFunction:
    """Invert each case's distribution function. Every case must have a component with weight."""
    xp = backend.xp
    below, intercept, slope = (
        _steps(backend, mixture) if mixture.spread is None else _smooth_segments(backend, mixture)
    )
    # Rank i is in the last segment that has a probability of at most (i + 1/2) / m below it.
    inner = xp.astype(xp.ceil(xp.round(below * members * 1e6) / 1e6 - 0.5), xp.int32)
    zero = xp.zeros_like(intercept[:, :1], dtype=xp.int32)
    probability = (np.arange(members) + 0.5) / members
    return QuantileFunction(
        xp.concat([zero, inner, zero + members], axis=1),
        intercept,
        slope,
        backend.to_device(np.log(probability / (1 - probability))),
        mixture.transform,
    )


def _steps(backend: Backend, mixture: Mixture) -> tuple[Array, Array, Array]:
    """Make a flat segment of each possible value.

    Returns the probability below each segment but the first, and the intercepts and slopes.
    """
    xp = backend.xp
    centre = xp.where(mixture.weight > 0, mixture.centre, 0.0)
    order = xp.argsort(centre, axis=1, stable=True)
    total = xp.cumulative_sum(xp.take_along_axis(mixture.weight, order, axis=1), axis=1)
    below = total[:, : total.shape[1] - 1] / total[:, -1:]
    return below, xp.take_along_axis(centre, order, axis=1), xp.zeros_like(centre)


def _smooth_segments(backend: Backend, mixture: Mixture) -> tuple[Array, Array, Array]:
    """Join points of the distribution function by straight lines in logit(p). Returns as `_steps`.

    The knots are evenly spaced in asinh((x - mean) / scale): close together in the middle, and
    far apart in a long tail. A normal's quantile is then right to 0.004 standard deviations.
    """
    xp, total = backend.xp, backend.ordered_sum
    used = mixture.weight > 0
    weight = mixture.weight / total(mixture.weight)[:, None]
    centre = xp.where(used, mixture.centre, 0.0)
    mean = total(weight * centre)[:, None]
    offset = xp.where(used, centre - mean, 0.0)
    spread = xp.maximum(xp.where(used, mixture.spread, 0.0), 1e-12 * xp.abs(mean) + 1e-30)
    scale = total(weight * (xp.abs(offset) + spread))[:, None]

    low = xp.asinh(xp.min(offset - REACH * spread, axis=1, keepdims=True) / scale)
    high = xp.asinh(xp.max(offset + REACH * spread, axis=1, keepdims=True) / scale)
    knots = scale * xp.sinh(low + (high - low) * backend.to_device(np.linspace(0, 1, KNOTS)))
    below = backend.mixture_cdf(Mixture(weight, offset, spread), knots)
    below = xp.minimum(xp.maximum(below, 1e-10), 1 - 1e-10)
    logit = xp.log(below / (1 - below))
    slope = (knots[:, 1:] - knots[:, :-1]) / xp.maximum(logit[:, 1:] - logit[:, :-1], 1e-6)
    return below[:, 1:-1], mean + knots[:, :-1] - slope * logit[:, :-1], slope


def _weighted_errors(cases: Cases, errors: Array, members: int) -> Array:
    """Sum each case's errors with each member's weights on the years, as 16-bit (case, member).

    The members come in parts, since the weights of a million would not fit in memory.
    """
    xp, backend, scores = cases.xp, cases.backend, _error_scores(cases, errors)
    at_once = backend.batch_bytes() // (BYTES_A_MEMBER * (cases.count + cases.years))
    step = WEIGHTS_A_COUNTER * (at_once // WEIGHTS_A_COUNTER + 1)
    parts = []
    for first in range(0, members, step):
        weights = _year_weights(cases.seed, cases.inputs.years, first, min(step, members - first))
        sums = backend.ordered_product(scores, backend.to_device(weights))
        parts.append(xp.astype(xp.clip(sums, -MAX_SUM, MAX_SUM), xp.int16))
    return xp.concat(parts, axis=1)


def _year_weights(seed: int, years: Integers, first: int, members: int) -> np.ndarray:
    """Draw the weights (year, member) of members from `first` on: odd numbers from -255 to 255."""
    member = np.arange(first, first + members, WEIGHTS_A_COUNTER)
    counter: list[ArrayLike] = [member // WEIGHTS_A_COUNTER, years[:, None], 0, 0]
    words = np.stack(philox(counter, list(key_for(seed, "scenarios"))), axis=-1)
    random_bytes = words.astype("<u4").view(np.uint8).reshape(len(years), -1)[:, :members]
    return 2.0 * random_bytes - 255


def _error_scores(cases: Cases, errors: Array) -> Array:
    """Scale and round the errors, and give each year a random sign for each forecast year.

    The signs are shared by all sites and issue dates. Without them, member k would be wet or dry
    in every year of a hindcast.
    """
    xp, folds, years = cases.xp, cases.folds, cases.inputs.years
    draws, draw = np.unique(folds.repeat * len(years) + folds.year, return_inverse=True)
    repeat, year = np.divmod(draws[:, None], len(years))
    word = philox([0, years, years[year], repeat], list(key_for(cases.seed, "signs")))[0]
    sign = cases.backend.to_device((1.0 - 2 * (word % 2))[draw.reshape(folds.year.shape)][:, None])
    norm = xp.sqrt(cases.backend.ordered_sum(errors * errors))
    scores = xp.round(errors * (ERROR_NORM / xp.maximum(norm, 1e-150))[:, None])
    return xp.reshape(xp.reshape(scores, (*cases.shape, -1)) * sign, scores.shape)


def anomalies(cases: Cases) -> Array:
    """Return the targets less their mean, which are climatology's errors (case, year)."""
    xp = cases.xp
    years = xp.maximum(xp.astype(cases.training_size, xp.float64), 1.0)
    mean = cases.backend.ordered_sum(cases.target) / years
    return xp.where(cases.train, cases.target - mean[:, None], 0.0)


def member_limits(cases: Cases) -> Array:
    """Return the limits (case, len(Limit)) on the volume still to come.

    The ceiling is three times the largest training outcome. The floor keeps the total from ending
    below what has already passed, and if no training year was on that floor, no member is. Where
    negative flow has taken a training year below it, the floor is minus the ceiling instead.
    """
    xp, inputs, train, upload = cases.xp, cases.inputs, cases.folds.train, cases.backend.to_device
    record = np.where(train, np.abs(inputs.outcome)[:, None], 0.0)[:, None].max(axis=-1)
    ceiling = upload(MAX_TIMES_THE_RECORD * cases.per_case(record))
    lowest = xp.min(xp.where(cases.train, cases.target, ceiling[:, None]), axis=1)
    can_fall = upload(cases.has_fallen)
    floor = upload(cases.passed + FLOAT32_MARGIN * np.abs(cases.passed)) - cases.so_far
    limits = {
        Limit.FLOOR: xp.where(can_fall, -ceiling, floor),
        Limit.SOFT_ZONE: xp.where(can_fall, 0.0, SOFT_SHARE_OF_LOWEST * (lowest - floor)),
        Limit.CEILING: xp.where(can_fall, ceiling, xp.maximum(ceiling, floor)),
        Limit.OFFSET: cases.so_far,
    }
    limits[Limit.SOFT_ZONE] = xp.maximum(limits[Limit.SOFT_ZONE], 0.0)
    return xp.stack([limits[field] for field in Limit], axis=1)
