"""A forecast's members: evenly spaced quantiles of its distribution, in the order of scenarios.

The values have no sampling noise. Of m members, the one of rank i is the (i + 1/2) / m quantile.

Which member gets which rank is the only random choice. Member k stands for one random weighting
of the historical years, the same at every site and issue date, and is ranked by that weighted sum
of the years' errors. So members go together as the errors did, although no site looks at another.
"""

from functools import lru_cache
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import (
    TRANSFORMS,
    Array,
    Booleans,
    Float32s,
    Floats,
    Int32s,
    Limit,
    Mixture,
    Transform,
    Uint16s,
)
from gpuens.backends.kernels import UPDATED, kernel
from gpuens.backends.numpy import ordered_sum
from gpuens.backends.random import key_for, philox
from gpuens.models.quantiles import quantile_function
from gpuens.predictors.cases import Cases, inverse_transform

MAX_TIMES_THE_RECORD = 3.0  # the volume still to come, over the largest training outcome
SOFT_SHARE_OF_LOWEST = 0.5  # below this share of the driest training year, members bend upward
FLOAT32_MARGIN = 2e-7  # so that rounding a member cannot take it below what has been observed

# Errors are rounded to whole numbers with this root sum of squares. Their weighted sums are then
# exact, and so rank alike on every back end, and they fit in 16 bits up to 7 standard deviations.
ERROR_NORM = 60.0
# The sums are ranked by level, in one counting sort. A level is 0.007 standard deviations wide, and
# about one sum in 5,000 is beyond the first or the last.
LEVELS, LEVEL_SHIFT = 1024, 5
WEIGHTS_A_COUNTER = 16  # Philox's random bytes
MEMBER_TILE = 64
PADDING = 8  # the widest vector, by which a kernel may run past the last rank


def draw_members(
    cases: Cases, mixture: Mixture, errors: Array, limits: Array, slot: np.ndarray, out: Array
) -> None:
    """Fill row `slot` of `out` with each case's members; a slot of -1 skips the case.

    `errors` is (case, year), with 0 outside the training years. Its scale does not matter.
    """
    members, years = out.shape[1], tuple(cases.inputs.years.tolist())
    quantiles = quantile_function(cases.backend, mixture, slot >= 0, members)
    order_members(
        cases.backend,
        quantiles.first,
        quantiles.intercept,
        quantiles.slope,
        _logits(members),
        TRANSFORMS.index(mixture.transform),
        limits,
        errors,
        *_signs(cases),
        _year_weights(cases.seed, years, members),
        slot,
        out,
    )


@kernel(
    "members.hpp",
    items="case",
    team=8,
    scratch={
        "scores": Annotated[Int32s, "worker pair"],
        "levels": Annotated[Uint16s, "worker tile 64"],
        "counts": Annotated[Int32s, "worker 1024"],
        "turns": Annotated[Int32s, "worker member"],
        "ascending": Annotated[Float32s, "worker member+8"],
    },
)
def order_members(
    first: Annotated[Int32s, "case segment+1"],
    intercept: Annotated[Floats, "case segment"],
    slope: Annotated[Floats, "case segment"],
    logit: Annotated[Floats, "member+8"],
    transform: int,
    limits: Annotated[Floats, "case 4"],
    errors: Annotated[Floats, "case year"],
    signs: Annotated[Floats, "draw year"],
    draw: Annotated[Int32s, "case"],
    year_weights: Annotated[Uint16s, "tile pair 64"],
    slot: Annotated[Int32s, "case"],
    members: Annotated[Float32s, "slots member", UPDATED],
) -> None:
    """Read each rank's value off a `QuantileFunction`, and give it to the member of that rank.

    A member's weight on a year is a random byte less 127.5. In a tie, the lower member ranks lower.
    """
    size, years = members.shape[1], errors.shape[1]
    weights = year_weights.astype("<u2").view(np.uint8).reshape(*year_weights.shape, 2)
    weights = weights.transpose(1, 3, 0, 2).reshape(2 * year_weights.shape[1], -1)[:years, :size]
    norm = np.maximum(np.sqrt(ordered_sum(errors**2)), 1e-150)
    scores = np.round(errors * (ERROR_NORM / norm)[:, None]) * signs[draw]
    for case in np.flatnonzero(slot >= 0):
        score = np.nan_to_num(scores[case]).astype(np.int32)
        sums = (score @ weights - (255 * score.sum() >> 1)).astype(np.int16)
        level = np.clip((sums >> LEVEL_SHIFT) + LEVELS // 2, 0, LEVELS - 1)
        segment = np.searchsorted(first[case], np.arange(size), side="right") - 1
        value = intercept[case, segment] + slope[case, segment] * logit[:size]
        volume = as_volumes(value[None], TRANSFORMS[transform], limits[case, None])[0]
        members[slot[case], np.argsort(level, kind="stable")] = volume


def as_volumes(values: Floats, transform: Transform, limits: Floats) -> Floats:
    """Undo the transform of values (case, n), bring them within the limits, and add the offset."""
    floor, zone, ceiling, offset = (limits[:, field, None] for field in Limit)
    values = inverse_transform(values, transform)
    shortfall = floor + zone - values
    softened = floor + zone * zone / np.where(shortfall > 0, zone + shortfall, 1.0)
    return np.asarray(np.minimum(np.where(shortfall > 0, softened, values), ceiling) + offset)


@lru_cache(maxsize=1)
def _logits(members: int) -> Floats:
    probability = (np.arange(members) + 0.5) / members
    return np.pad(np.log(probability / (1 - probability)), (0, PADDING), mode="edge")


@lru_cache(maxsize=1)
def _year_weights(seed: int, years: tuple[int, ...], members: int) -> Uint16s:
    """Draw a random byte for each member and year, as (tile, pair of years, member of the tile)."""
    tiles = -(-members // MEMBER_TILE)
    counter = np.arange(tiles * MEMBER_TILE // WEIGHTS_A_COUNTER)
    key = list(key_for(seed, "scenarios"))
    pairs = np.zeros((tiles, -(-len(years) // 2), MEMBER_TILE), np.uint16)
    for position, year in enumerate(years):  # one at a time, since Philox takes many times the room
        words = np.stack(philox([counter, year, 0, 0], key), axis=-1)
        random_bytes = words.astype("<u4").view(np.uint8).reshape(tiles, MEMBER_TILE)
        pairs[:, position // 2] |= random_bytes.astype(np.uint16) << 8 * (position % 2)
    return pairs


def _signs(cases: Cases) -> tuple[Floats, np.ndarray]:
    """Draw the years' signs for each forecast year and repeat, and give each case its row.

    The signs are shared by all sites and issue dates. Without them, member k would be wet or dry
    in every year of a hindcast.
    """
    folds, years = cases.folds, cases.inputs.years
    draws, draw = np.unique(folds.repeat * len(years) + folds.year, return_inverse=True)
    signs = _signs_of_draws(cases.seed, tuple(years.tolist()), tuple(draws.tolist()))
    return signs, cases.per_case(draw.reshape(folds.year.shape)[:, None])


@lru_cache(maxsize=8)  # most batches have the same folds
def _signs_of_draws(seed: int, years: tuple[int, ...], draws: tuple[int, ...]) -> Floats:
    repeat, position = np.divmod(np.array(draws)[:, None], len(years))
    counter: list[ArrayLike] = [0, years, np.take(years, position), repeat]
    return np.where(philox(counter, list(key_for(seed, "signs")))[0] % 2, -1.0, 1.0)


def limits_of(cases: Cases) -> Array:
    """Return the limits (case, len(Limit)) on the volume still to come."""
    return member_limits(
        cases.backend,
        cases.inputs.outcome,
        cases.folds.train,
        cases.train,
        cases.target,
        cases.so_far,
        cases.passed,
        cases.has_fallen,
    )


@kernel("members.hpp", items="case")
def member_limits(
    outcome: Annotated[Floats, "site year"],
    fold_train: Annotated[Booleans, "site fold year"],
    train: Annotated[Booleans, "case year"],
    target: Annotated[Floats, "case year"],
    so_far: Annotated[Floats, "case"],
    passed: Annotated[Floats, "case"],
    has_fallen: Annotated[Booleans, "case"],
) -> Annotated[Floats, "case 4"]:
    """Put the ceiling at three times the training record, and the floor at what has passed.

    If no training year was on that floor, no member is. Where negative flow has taken a training
    year below it, the floor is minus the ceiling instead.
    """
    record = np.where(fold_train, np.abs(outcome)[:, None], 0.0).max(axis=-1)  # (site, fold)
    ceiling = MAX_TIMES_THE_RECORD * np.repeat(record, len(train) // record.size, axis=0).ravel()
    lowest = np.minimum(np.where(train, target, np.inf).min(axis=1), ceiling)
    floor = passed + FLOAT32_MARGIN * np.abs(passed) - so_far
    zone = np.maximum(SOFT_SHARE_OF_LOWEST * (lowest - floor), 0.0)
    limits = {
        Limit.FLOOR: np.where(has_fallen, -ceiling, floor),
        Limit.SOFT_ZONE: np.where(has_fallen, 0.0, zone),
        Limit.CEILING: np.where(has_fallen, ceiling, np.maximum(ceiling, floor)),
        Limit.OFFSET: so_far,
    }
    return np.stack([limits[field] for field in Limit], axis=1)
