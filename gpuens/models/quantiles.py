"""Invert a forecast's distribution, as segments in each of which a member is linear in logit(p)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpuens.backends.base import Backend, Booleans, Floats, Int32s, Mixture
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_sum

KNOTS = 64  # at which a smooth distribution function is evaluated
REACH = 5.5  # standard deviations, which is beyond the outermost of a million members


@dataclass(frozen=True)
class QuantileFunction:
    """Of m members, the one of rank i (from 0) has the probability p = (i + 1/2) / m.

    Its value is intercept + slope * log(p / (1 - p)), in the segment that holds its rank.
    """

    first: Annotated[Int32s, "case segment+1"]  # the lowest rank in each segment, and then m
    intercept: Annotated[Floats, "case segment"]
    slope: Annotated[Floats, "case segment"]


def quantile_function(
    backend: Backend, mixture: Mixture, wanted: Booleans, members: int
) -> QuantileFunction:
    """Invert the `wanted` cases, which must have a component with weight. Others are undefined."""
    if mixture.spread is None:
        return step_quantiles(backend, mixture.weight, mixture.centre, wanted, members)
    return smooth_quantiles(
        backend, mixture.weight, mixture.centre, mixture.spread, wanted, members, KNOTS - 1
    )


@kernel("quantiles.hpp", items="case")
def step_quantiles(
    weight: Annotated[Floats, "case segment"],
    centre: Annotated[Floats, "case segment"],
    wanted: Annotated[Booleans, "case"],
    members: int,
) -> QuantileFunction:
    """Make a flat segment of each possible value. The kernel is quick if they are few or sorted."""
    order = np.argsort(np.where(weight > 0, centre, np.inf)[wanted], axis=1, kind="stable")
    total = np.take_along_axis(weight[wanted], order, axis=1).cumsum(axis=1)
    value = np.take_along_axis(np.where(weight > 0, centre, 0.0)[wanted], order, axis=1)
    return _segments(wanted, total[:, :-1] / total[:, -1:], value, np.zeros_like(value), members)


@kernel(
    "quantiles.hpp", items="case", team=8, scratch={"rows": Annotated[Floats, "worker 3 segment+1"]}
)
def smooth_quantiles(
    weight: Annotated[Floats, "case component"],
    centre: Annotated[Floats, "case component"],
    spread: Annotated[Floats, "case component"],
    wanted: Annotated[Booleans, "case"],
    members: int,
    segment: int,
) -> QuantileFunction:
    """Join points of a mixture of normals' distribution function by straight lines in logit(p).

    The knots are evenly spaced in asinh((x - mean) / scale): close together in the middle, and
    far apart in a long tail. A normal's quantile is then right to 0.004 standard deviations.
    """
    from scipy.special import ndtr

    used = weight[wanted] > 0
    weight = weight[wanted] / ordered_sum(weight[wanted])[:, None]
    centre = np.where(used, centre[wanted], 0.0)
    mean = ordered_sum(weight * centre)[:, None]
    offset = np.where(used, centre - mean, 0.0)
    spread = np.maximum(np.where(used, spread[wanted], 0.0), 1e-12 * np.abs(mean) + 1e-30)
    scale = ordered_sum(weight * (np.abs(offset) + spread))[:, None]

    low = np.asinh(np.min(offset - REACH * spread, axis=1, keepdims=True) / scale)
    high = np.asinh(np.max(offset + REACH * spread, axis=1, keepdims=True) / scale)
    knots = scale * np.sinh(low + (high - low) * np.linspace(0, 1, segment + 1))
    below = np.zeros(knots.shape)
    for k in np.flatnonzero(used.any(axis=0)):
        below += weight[:, k, None] * ndtr((knots - offset[:, k, None]) / spread[:, k, None])
    below = np.clip(below, 1e-10, 1 - 1e-10)
    logit = np.log(below / (1 - below))
    slope = np.diff(knots) / np.maximum(np.diff(logit), 1e-6)
    intercept = mean + knots[:, :-1] - slope * logit[:, :-1]
    return _segments(wanted, below[:, 1:-1], intercept, slope, members)


def _segments(
    wanted: Booleans, below: Floats, intercept: Floats, slope: Floats, members: int
) -> QuantileFunction:
    """Place the wanted cases' segments, given the probability below each one but the first."""
    shape = (len(wanted), slope.shape[1])
    placed = QuantileFunction(
        np.zeros((shape[0], shape[1] + 1), np.int32), np.zeros(shape), np.zeros(shape)
    )
    # Rank i is in the last segment that has a probability of at most (i + 1/2) / m below it.
    # The margin keeps rounding from deciding an exact tie.
    placed.first[wanted, 1:-1], placed.first[:, -1] = np.ceil(below * members - 0.5000005), members
    placed.intercept[wanted], placed.slope[wanted] = intercept, slope
    return placed
