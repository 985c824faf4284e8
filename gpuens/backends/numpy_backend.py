"""The `numpy` back end: short and plain, and the one that needs no compiler."""

from collections.abc import Iterator

import numpy as np

from gpuens.backends.interface import (
    Array,
    Backend,
    Kernel,
    Mixture,
    ModelSearch,
    Quality,
    Samples,
    Selection,
    StationFolds,
    Summary,
)
from gpuens.backends.numpy_fit import fit_spans
from gpuens.backends.numpy_stations import index_of_group
from gpuens.backends.philox import philox, uniform

HALF_TILE = 16  # one Philox counter serves two members this far apart
ELEMENTS_AT_ONCE = 100_000  # keeps temporaries in cache


class NumpyBackend(Backend):
    name = "numpy"

    def ordered_product(self, left: Array, right: Array) -> Array:
        total = np.zeros((*left.shape[:-1], right.shape[-1]))
        for k in range(left.shape[-1]):
            total += left[..., :, k, None] * right[..., None, k, :]
        return total

    def station_index(self, folds: StationFolds) -> tuple[Array, Array]:
        groups = [index_of_group(folds, group) for group in range(len(folds.readings))]
        return np.stack([index for index, _ in groups]), np.stack([weight for _, weight in groups])

    def local_fit(
        self, samples: Samples, spans: tuple[float, ...], degree: int, kernel: Kernel
    ) -> tuple[Array, Array]:
        cases, rows = samples.y.shape
        summary = np.zeros((cases, len(spans), len(Summary)))
        estimates = np.zeros((cases, len(spans), rows))
        for group, x, y in _equal_sized(samples, np.ones(cases, dtype=bool)):
            summary[group], estimates[group, :, : x.shape[1]] = fit_spans(
                x, y, spans, degree, kernel
            )
        return summary, estimates

    def select_models(self, samples: Samples, search: ModelSearch, allowed: Array) -> Selection:
        cases, rows = samples.y.shape
        shape = (cases, len(search.forms), len(search.spans))
        summary = np.zeros((*shape, len(Summary)))
        summary[..., Summary.QUALITY] = Quality.UNUSABLE
        estimates = np.zeros((*shape, rows if search.wants_average else 0))
        for index, form in enumerate(search.forms):
            for group, x, y in _equal_sized(samples, allowed[:, index]):
                summary[group, index], fits = fit_spans(
                    x[..., form.columns],
                    y,
                    search.spans,
                    form.degree,
                    search.kernel,
                    search.ridge,
                    search.leave_one_out,
                )
                if search.wants_average:
                    estimates[group, index, :, : x.shape[1]] = fits
        summary = summary.reshape(cases, -1, len(Summary))
        weight = self._weigh(summary, samples.count, search)
        if not search.wants_average:
            return Selection(summary, weight, None)
        average = self.ordered_product(weight[:, None], estimates.reshape(cases, -1, rows))
        return Selection(summary, weight, average[:, 0])

    def _weigh(self, summary: Array, count: Array, search: ModelSearch) -> Array:
        criterion = Summary.PRESS if search.leave_one_out else Summary.GCV
        score = np.clip(summary[..., criterion], 1e-200, 1e300)
        quality = np.where(score < 1e300, summary[..., Summary.QUALITY], Quality.UNUSABLE)
        competing = quality == np.minimum(quality.min(axis=1, keepdims=True), Quality.SINGULAR)
        best = np.where(competing, score, 1e300).min(axis=1, keepdims=True)
        ratio = np.where(competing, score, best) / best
        power = search.power + search.power_per_year * count[:, None]
        pooled = competing & (ratio <= 1 + search.tolerance)
        weight = np.where(pooled, np.exp(-power * np.log(ratio)), 0.0)
        return weight / np.maximum(self.ordered_sum(weight), 1.0)[:, None]

    def neighbour_weights(
        self, distance: Array, count: Array, nearest: Array, offset: Array
    ) -> Array:
        training = np.arange(distance.shape[1]) < count[:, None]
        order = np.argsort(np.where(training, distance, np.inf), axis=1, kind="stable")
        rank = np.argsort(order, axis=1) + 1
        return np.where(training & (rank <= nearest[:, None]), 1 / (rank + offset[:, None]), 0.0)

    def draw(self, mixture: Mixture, bounds: Array, stream: Array, slot: Array, out: Array) -> None:
        wanted = np.flatnonzero((slot >= 0) & (mixture.weight > 0).any(axis=1))
        members = out.shape[1]
        for cases in _pieces(wanted, members):
            pick, normal = _random_numbers(stream[cases], members)
            running = np.cumsum(mixture.weight[cases], axis=1)
            component = np.stack(
                [
                    np.searchsorted(ends, picks * ends[-1], side="right")
                    for ends, picks in zip(running, pick, strict=True)
                ]
            )
            value = np.take_along_axis(mixture.centre[cases], component, 1)
            value += np.take_along_axis(mixture.spread[cases], component, 1) * normal
            if mixture.transform == "sqrt":
                value *= np.abs(value)
            elif mixture.transform == "log":
                value = np.exp(np.clip(value, -700, 700))
            floor, ceiling, offset = bounds[cases].T[..., None]
            out[slot[cases]] = np.clip(value, floor, ceiling) + offset


def _pieces(cases: Array, elements_each: int) -> Iterator[Array]:
    step = max(1, ELEMENTS_AT_ONCE // elements_each)
    return (cases[first : first + step] for first in range(0, len(cases), step))


def _equal_sized(samples: Samples, wanted: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Cases with one training size, and their x (cases, rows, p) and y without the padding."""
    for n in np.unique(samples.count[wanted]):
        rows = int(n) + samples.queries
        for group in _pieces(np.flatnonzero(wanted & (samples.count == n)), int(n) * rows):
            yield group, samples.x[group, :, :rows].swapaxes(1, 2), samples.y[group, :n]


def _random_numbers(stream: Array, members: int) -> tuple[Array, Array]:
    """A uniform and a normal deviate for each member of each case."""
    tiles = -(-members // (2 * HALF_TILE))
    counter = np.arange(tiles * HALF_TILE).reshape(tiles, HALF_TILE)
    key0, key1, *rest = stream.T[..., None, None]
    first, second, length, turn = map(uniform, philox([counter, *rest], [key0, key1]))
    radius, angle = np.sqrt(-2 * np.log(length)), 2 * np.pi * turn

    def in_member_order(*halves: Array) -> Array:
        return np.stack(halves, axis=2).reshape(len(stream), -1)[:, :members]

    normal = in_member_order(radius * np.cos(angle), radius * np.sin(angle))
    return in_member_order(first, second), normal
