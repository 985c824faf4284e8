"""Local polynomial regression in plain NumPy: the statement that the kernels are tested against."""

from itertools import combinations_with_replacement

import numpy as np

from gpuens.backends.interface import Array, Kernel, Quality, Summary

PIVOT_TOLERANCE = 1e-10


def fit_spans(
    x: Array,
    y: Array,
    spans: tuple[float, ...],
    degree: int,
    kernel: Kernel,
    ridge: float = 0.0,
    leave_one_out: bool = False,
) -> tuple[Array, Array]:
    """Summaries and estimates for x (cases, rows, p), whose first n rows go with y (cases, n)."""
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
        nearest = max(np.floor(n * span + 1e-12), 1.0)
        if nearest < n:
            reach, width2 = int(nearest) - 1, ascending2[..., int(nearest) - 1, None]
        else:
            reach, width2 = n, ascending2[..., -1:] * (nearest / n) ** (2 / p)
        inside = rank < reach
        scaled2 = distance2 / np.where(width2 > 0, width2, 1.0)
        weight = (1 - scaled2) ** 2 if kernel == "bisquare" else (1 - scaled2**1.5) ** 3
        weight = np.where(inside & (width2 > 0), weight, 0.0)

        gram = (basis * weight[..., None]).swapaxes(-1, -2) @ basis
        gram += ridge * np.diag(np.arange(basis.shape[-1]) > 0)
        magnitude = (inside[..., None, :].astype(float) @ squared_basis)[..., 0, :]
        influence, singular = _intercept_row_of_inverse(gram, magnitude)
        smoother = weight * (basis @ influence[..., None])[..., 0]
        leverage = influence[..., 0]

        # Ties can leave no row strictly inside the bandwidth: take the mean of the rows on it.
        empty = gram[..., 0, 0] <= PIVOT_TOLERANCE * reach
        tied = distance2[empty] <= width2[empty] * (1 + 1e-9)
        smoother[empty] = tied / tied.sum(axis=-1, keepdims=True)
        leverage[empty] = 1 / tied.sum(axis=-1)

        summary[:, index], estimates[:, index] = _summarize(smoother, leverage, y, leave_one_out)
        saturated = (reach <= basis.shape[-1]) | (summary[:, index, Summary.DF1] > 0.7001 * n)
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
    """Gauss-Jordan elimination, in which a term that repeats earlier ones is left out."""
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


def _summarize(
    smoother: Array, leverage: Array, y: Array, leave_one_out: bool
) -> tuple[Array, Array]:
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
    if leave_one_out:
        held_out = residual / np.maximum(1 - leverage[:, :n], 1e-6)
        summary[:, Summary.PRESS] = (held_out**2).sum(axis=-1)
        fit[:, :n] = y - held_out
    return summary, fit
