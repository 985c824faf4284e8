"""The E-step of a hidden Markov model, for many series at once. States are the leading axes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuens.backends.base import Array, Backend

MIN_DENSITY = 1e-100  # beside the likeliest state's


@dataclass(frozen=True)
class Expectations:
    log_likelihood: Array  # (series,)
    filtered: Array  # (state, series, year): given the years up to each
    smoothed: Array  # (state, series, year): given all years
    moves: Array  # (from, to, series): how many are expected


def _sweep(backend: Backend, steps: Array) -> tuple[Array, Array]:
    """A uniform row vector times each running product of `steps` (from, to, series, year).

    Returns the vectors scaled to sum to 1, and each step's scale. Years go in √n runs of √n: the
    runs' products, then across runs, then within them, so 1,200 years take 105 array steps.
    """
    xp, (states, _, series, years) = backend.xp, steps.shape
    length = math.isqrt(years - 1) + 1
    runs = math.ceil(years / length)
    idle = np.broadcast_to(
        np.eye(states)[..., None, None], (states, states, series, runs * length - years)
    )
    padded = xp.concat([steps, backend.to_device(np.ascontiguousarray(idle))], axis=-1)
    by_place = xp.permute_dims(
        xp.reshape(padded, (states, states, series, runs, length)), (4, 0, 1, 2, 3)
    )
    in_run = xp.unstack(xp.reshape(xp.reshape(by_place, (-1,)), by_place.shape))

    def advanced(vector: Array, step: Array) -> tuple[Array, Array]:
        vector = xp.sum(vector[:, None, ...] * step, axis=0)
        scale = xp.sum(vector, axis=0)
        return vector / scale, scale

    product = in_run[0]
    for step in in_run[1:]:
        product = xp.sum(product[:, :, None, ...] * step, axis=1)
        product = product / xp.max(product, axis=(0, 1))
    entering = [xp.ones_like(product[0, :, :, 0]) / states]
    for run in range(runs - 1):
        entering.append(advanced(entering[-1], product[..., run])[0])
    vector, vectors, scales = xp.stack(entering, axis=-1), [], []
    for step in in_run:
        vector, scale = advanced(vector, step)
        vectors.append(vector)
        scales.append(scale)

    def by_year(parts: list[Any]) -> Array:
        return xp.reshape(xp.stack(parts, axis=-1), (*parts[0].shape[:-1], -1))[..., :years]

    return by_year(vectors), by_year(scales)


def expectations(
    backend: Backend, log_density: Array, initial: Array, transition: Array
) -> Expectations:
    """From (state, series, year), (state, series) and (from, to, series)."""
    xp = backend.xp
    peak = xp.max(log_density, axis=0)
    density = xp.maximum(xp.exp(log_density - peak), MIN_DENSITY)
    first = xp.broadcast_to(initial * density[..., 0], transition.shape)[..., None]
    steps = xp.concat([first, transition[..., None] * density[..., 1:]], axis=-1)
    filtered, scale = _sweep(backend, steps)
    backward = _sweep(backend, xp.flip(xp.permute_dims(steps, (1, 0, 2, 3)), axis=-1))[0]
    to_come = xp.concat(
        [xp.flip(backward, axis=-1)[..., 1:], xp.ones_like(backward[..., :1])], axis=-1
    )
    smoothed = filtered * to_come
    moves = filtered[:, None, :, :-1] * steps[..., 1:] * to_come[..., 1:]
    return Expectations(
        backend.ordered_sum(xp.log(scale) + peak),
        filtered,
        smoothed / xp.sum(smoothed, axis=0),
        backend.ordered_sum(moves / xp.sum(xp.sum(moves, axis=0), axis=0)),
    )
