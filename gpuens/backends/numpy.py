"""The `numpy` back end: the plain statement of the mathematics, which needs no compiler."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from gpuens.backends.base import (
    Array,
    Backend,
    Floats,
    Kernel,
    ModelSearch,
    Quality,
    Samples,
    Selection,
    Summary,
)

ELEMENTS_AT_ONCE = 100_000  # keeps temporaries in cache
PIVOT_TOLERANCE = 1e-10  # of a term's sum of squares; below it, the term is undetermined
MAX_DF1_SHARE = 0.7001  # of n; just over 0.7, so that rounding cannot decide an exact tie


class NumpyBackend(Backend):
    """The reference that the compiled kernels are tested against. It is much slower."""

    name = "numpy"
    is_compiled = False

    def ordered_product(self, left: Array, right: Array) -> Array:
        return ordered_product(left, right)

    def local_fit(
        self, samples: Samples, spans: tuple[float, ...], degree: int, kernel: Kernel
    ) -> tuple[Array, Array]:
        cases, rows = samples.y.shape
        summary = np.zeros((cases, len(spans), len(Summary)))
        estimates = np.zeros((cases, len(spans), rows))
        for group, x, y in _equal_sized(samples, np.ones(cases, dtype=bool)):
            summary[group], estimates[group, :, : x.shape[1]] = _fit_spans(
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
                summary[group, index], fits = _fit_spans(
                    x[..., form.columns], y, search.spans, form.degree, search.kernel
                )
                if search.wants_average:
                    estimates[group, index, :, : x.shape[1]] = fits
        summary = summary.reshape(cases, -1, len(Summary))
        weight = self._candidate_weights(summary, search.tolerance)
        if not search.wants_average:
            return Selection(summary, weight, None)
        average = self.ordered_product(weight[:, None], estimates.reshape(cases, -1, rows))
        return Selection(summary, weight, average[:, 0])

    def _candidate_weights(self, summary: Array, tolerance: float) -> Array:
        """Weight the candidates as `ModelSearch` describes, among those of the best quality."""
        score = np.clip(summary[..., Summary.GCV], 1e-200, 1e300)
        quality = np.where(score < 1e300, summary[..., Summary.QUALITY], Quality.UNUSABLE)
        competing = quality == np.minimum(quality.min(axis=1, keepdims=True), Quality.SINGULAR)
        best = np.where(competing, score, 1e300).min(axis=1, keepdims=True)
        ratio = np.where(competing, score, best) / best
        weight = np.where(competing & (ratio <= 1 + tolerance), 1 / ratio, 0.0)
        return weight / np.maximum(self.ordered_sum(weight), 1.0)[:, None]


def ordered_product(left: Array, right: Array) -> Floats:
    """Do what `Backend.ordered_product` does, for a kernel's NumPy function."""
    total = np.zeros((*left.shape[:-1], right.shape[-1]))
    for k in range(left.shape[-1]):
        total += left[..., :, k, None] * right[..., None, k, :]
    return total


def ordered_sum(values: Array, axis: int = -1) -> Floats:
    """Sum strictly in order, which `sum` does not, for a kernel's NumPy function."""
    total = np.zeros(np.delete(values.shape, axis))
    for term in np.moveaxis(values, axis, 0):
        total += term
    return total


def _chunks(cases: Array, elements_each: int) -> Iterator[Array]:
    step = max(1, ELEMENTS_AT_ONCE // elements_each)
    return (cases[first : first + step] for first in range(0, len(cases), step))


def _equal_sized(samples: Samples, wanted: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Group the cases by training size, and yield each group with its unpadded x and y."""
    for n in np.unique(samples.count[wanted]):
        rows = int(n) + samples.queries
        for group in _chunks(np.flatnonzero(wanted & (samples.count == n)), int(n) * rows):
            yield group, samples.x[group, :, :rows].swapaxes(1, 2), samples.y[group, :n]


def _fit_spans(
    x: Array, y: Array, spans: tuple[float, ...], degree: int, kernel: Kernel
) -> tuple[Array, Array]:
    """Fit a local polynomial at every row of x (cases, rows, p), once for each span.

    The first n rows are the training rows, and go with y (cases, n). The basis is centred on the
    row that is estimated, so its estimate is the intercept of a weighted least-squares fit.
    Returns the summaries (cases, spans, len(Summary)) and the estimates (cases, spans, rows).
    """
    n, p = y.shape[1], x.shape[2]
    x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)
    offset = x[:, None, :n, :] - x[:, :, None, :]  # (cases, query, neighbour, p)
    distance2 = (offset**2).sum(axis=-1)
    order = np.argsort(distance2, axis=-1, kind="stable")
    ascending2, rank = np.take_along_axis(distance2, order, -1), np.argsort(order, axis=-1)
    basis = _polynomial_basis(offset, degree)
    squared_basis = basis**2

    summary = np.zeros((len(y), len(spans), len(Summary)))
    estimates = np.empty((len(y), len(spans), x.shape[1]))
    for index, span in enumerate(spans):
        # The K-th nearest row sets the bandwidth, and itself has no weight.
        k = max(np.floor(n * span + 1e-12), 1.0)
        if k < n:
            neighbours, bandwidth2 = int(k) - 1, ascending2[..., int(k) - 1, None]
        else:
            neighbours, bandwidth2 = n, ascending2[..., -1:] * (k / n) ** (2 / p)
        inside = rank < neighbours
        scaled2 = distance2 / np.where(bandwidth2 > 0, bandwidth2, 1.0)
        weight = (1 - scaled2) ** 2 if kernel == "bisquare" else (1 - scaled2**1.5) ** 3
        weight = np.where(inside & (bandwidth2 > 0), weight, 0.0)

        # The smoother matrix holds each neighbour's coefficient in the intercept.
        gram = (basis * weight[..., None]).swapaxes(-1, -2) @ basis
        magnitude = (inside[..., None, :].astype(float) @ squared_basis)[..., 0, :]
        influence, singular = _intercept_row_of_inverse(gram, magnitude)
        smoother = weight * (basis @ influence[..., None])[..., 0]
        leverage = influence[..., 0]

        # Ties can leave no row strictly inside the bandwidth: take the mean of the rows on it.
        empty = gram[..., 0, 0] <= PIVOT_TOLERANCE * neighbours
        tied = distance2[empty] <= bandwidth2[empty] * (1 + 1e-9)
        smoother[empty] = tied / tied.sum(axis=-1, keepdims=True)
        leverage[empty] = 1 / tied.sum(axis=-1)

        summary[:, index], estimates[:, index] = _summarize(smoother, leverage, y)
        saturated = (neighbours <= basis.shape[-1]) | (
            summary[:, index, Summary.DF1] > MAX_DF1_SHARE * n
        )
        summary[:, index, Summary.QUALITY] = np.where(
            saturated, Quality.UNUSABLE, singular[:, : n + 1].any(axis=-1)
        )
    return summary, estimates


def _polynomial_basis(offset: Array, degree: int) -> Array:
    columns = list(np.moveaxis(offset, -1, 0))
    if degree == 2:
        pairs = combinations_with_replacement(range(len(columns)), 2)
        columns += [columns[j] * columns[i] for j, i in sorted(pairs, key=lambda pair: pair[1])]
    return np.stack([np.ones_like(columns[0]), *columns], axis=-1)


def _intercept_row_of_inverse(gram: Array, magnitude: Array) -> tuple[Array, Array]:
    """Solve for the first row of each Gram matrix's inverse, and flag the singular matrices.

    This is Gauss-Jordan elimination, in which a term that repeats earlier ones is left out.
    """
    terms = gram.shape[-1]
    first = np.broadcast_to(np.eye(terms, 1), (*gram.shape[:-1], 1))
    system = np.concatenate([gram, first], axis=-1)
    singular = np.zeros(gram.shape[:-2], dtype=bool)
    for k in range(terms):
        pivot = system[..., k, k]
        determined = pivot > PIVOT_TOLERANCE * magnitude[..., k]
        singular |= ~determined
        row = system[..., k, :] / np.where(determined, pivot, np.inf)[..., None]
        system -= system[..., :, k, None] * row[..., None, :]
        system[..., k, :] = row
    return system[..., -1].copy(), singular


def _summarize(smoother: Array, leverage: Array, y: Array) -> tuple[Array, Array]:
    """Return one span's summary and estimates."""
    n = y.shape[1]
    fit = (smoother * y[:, None, :]).sum(axis=-1)
    residual = y - fit[:, :n]
    rss = (residual**2).sum(axis=-1)
    df1, df2 = leverage[:, :n].sum(axis=-1), (smoother[:, :n] ** 2).sum(axis=-1).sum(axis=-1)
    summary = np.zeros((len(y), len(Summary)))
    summary[:, Summary.DF1], summary[:, Summary.DF2] = df1, df2
    unfitted, residual_df = n - df1, n - 2 * df1 + df2
    with np.errstate(divide="ignore", invalid="ignore"):
        summary[:, Summary.GCV] = np.where(unfitted > 1e-6 * n, n * rss / unfitted**2, np.inf)
        summary[:, Summary.SIGMA2] = np.where(residual_df > 1e-6 * n, rss / residual_df, np.inf)
    if fit.shape[1] > n:
        summary[:, Summary.PREDICTION], summary[:, Summary.LEVERAGE] = fit[:, n], leverage[:, n]
    return summary, fit
