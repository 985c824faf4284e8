"""`gpuens.disaggregate`: split totals into parts, as a similar year of the past was split."""

from __future__ import annotations

from typing import Annotated, Literal

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Array, Backend, Float32s, Floats, Int32s
from gpuens.backends.kernels import UPDATED, kernel
from gpuens.backends.random import key_for, philox, uniform
from gpuens.backends.select import choose_backend
from gpuens.errors import InputError, suggestion
from gpuens.simulation.arguments import as_numbers, check_size, check_whole

Splitting = Literal["proportion", "rotation"]

METHODS = ("proportion", "rotation")
NEAR_ZERO = 0.1  # a total this small beside its parts' sizes would make wild shares


def disaggregate(
    totals: ArrayLike,
    history: ArrayLike,
    *,
    method: Splitting = "proportion",
    seed: int = 0,
    backend: str = "auto",
) -> Floats:
    """Split totals into parts, such as months and sites, as similar past years were split.

    Parameters
    ----------
    totals : array_like, shape (m,)
        The totals to split, such as the members of a seasonal forecast. NaN gives NaN parts.
    history : array_like, shape (years, ...)
        The parts of past years, in the unit of `totals`: for example (year, site, month). Parts
        may be negative. A year with a NaN is never used.
    method : {"proportion", "rotation"}, default "proportion"
        "proportion" scales a past year's parts. "rotation" adds the same amount to each of them,
        and so can give negative parts.
    seed : int, default 0
        The seed for drawing the past years; 0 or more.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where to compute. "auto" takes a GPU if there is one.

    Returns
    -------
    numpy.ndarray, shape (m, ...)
        The parts of each total, shaped as one year of `history`. They sum to the total.

    Raises
    ------
    InputError
        If the method is unknown, an array has the wrong shape or an infinite value, every year has
        a gap, or the result would have over 500 million values.

    Notes
    -----
    Each total Z draws one donor among the K = round(√n) past years whose totals are nearest to
    it. The k-th nearest has a probability proportional to 1/k. If the donor has the d parts x,
    whose sum is X, then

        proportion:  parts = x × Z / X
        rotation:    parts = x + (Z − X) / d

    Where a donor's parts nearly cancel (|X| < 0.1 × Σ|x|), scaling would make huge parts, so
    "proportion" uses parts = x + (Z − X) × |x| / Σ|x|.

    References
    ----------
    Nowak, Prairie, Rajagopalan and Lall (2010), A nonparametric stochastic approach for multisite
    disaggregation of annual to daily streamflow, Water Resources Research 46(8): "proportion".

    Prairie, Rajagopalan, Lall and Fulp (2007), A stochastic nonparametric technique for
    space-time disaggregation of streamflows, Water Resources Research 43: "rotation".

    Examples
    --------
    With one past year, that year is always the donor.

    >>> import gpuens
    >>> gpuens.disaggregate([80, 20], [[10, 30]]).tolist()
    [[20.0, 60.0], [5.0, 15.0]]
    >>> gpuens.disaggregate([80, 20], [[10, 30]], method="rotation").tolist()
    [[30.0, 50.0], [0.0, 20.0]]
    """
    if method not in METHODS:
        raise InputError(f"disaggregate: no method '{method}'. {suggestion(str(method), METHODS)}")
    totals = as_numbers("disaggregate", "totals", totals)
    history = as_numbers("disaggregate", "history", history)
    check_whole("disaggregate", "seed", seed, 0)
    if totals.ndim != 1 or history.ndim < 2 or not history.size:
        raise InputError(
            f"disaggregate: totals must be (m,) and history (years, ...), not {totals.shape} and "
            f"{history.shape}."
        )
    parts = history.reshape(len(history), -1)
    parts = parts[~np.isnan(parts).any(axis=1)]
    if not len(parts):
        raise InputError("disaggregate: every year of the history has a gap.")
    check_size("disaggregate", len(totals) * parts.shape[1])
    device = choose_backend(backend)
    xp, upload = device.xp, device.to_device
    uniforms = uniform(philox([np.arange(len(totals)), 0, 0, 0], list(key_for(seed, "donor")))[0])
    device_totals = upload(totals)
    donor = draw_donors(device, device_totals, parts.sum(axis=1), upload(uniforms))
    base, shares = (xp.take(upload(a), donor, axis=0) for a in base_and_shares(parts, method))
    return device.to_host(base + device_totals[:, None] * shares).reshape(-1, *history.shape[1:])


def base_and_shares(
    history: Floats, method: str, near_zero: float = NEAR_ZERO
) -> tuple[Floats, Floats]:
    """Write each year's split as base + total × shares. All three arrays are (year, part).

    The base sums to 0 and the shares to 1. Both methods give a year's own total its own parts,
    and differ in which parts take up a change. For the parts [1, 3], "proportion" has the base
    [0, 0] and the shares [1/4, 3/4]; "rotation" has the base [-1, 1] and the shares [1/2, 1/2].

    "proportion" does not scale a year whose total is under `near_zero` of its parts' sizes.
    """
    totals, sizes = history.sum(axis=1, keepdims=True), np.abs(history).sum(axis=1, keepdims=True)
    shares = np.full(history.shape, 1 / history.shape[1])
    if method == "rotation":
        return history - totals * shares, shares

    # Each rule replaces the one before, in the years where it can be applied: the whole record's
    # shares (for a year of zeros), the shares of the year's absolute parts, and its own shares.
    record_sizes = np.abs(history).sum(axis=0)
    if record_sizes.any():
        shares[:] = record_sizes / record_sizes.sum()
    np.divide(np.abs(history), sizes, out=shares, where=sizes > 0)
    is_scalable = (np.abs(totals) >= near_zero * sizes) & (sizes > 0)
    np.divide(history, totals, out=shares, where=is_scalable)
    return np.where(is_scalable, 0.0, history - totals * shares), shares


def draw_donors(backend: Backend, totals: Array, history: Floats, uniforms: Array) -> Array:
    """Draw a donor for each of `totals`: a position in `history`, the past years' totals.

    The donor is one of the √n nearest years, with weight 1/rank. `uniforms` picks the rank.
    """
    order = np.argsort(history, kind="stable").astype(np.int32)
    weights = np.cumsum(1 / np.arange(1, round(len(history) ** 0.5) + 1))
    limits = weights[:-1] / weights[-1]
    return _ranked_neighbours(backend, totals, uniforms, limits, history[order], order)


@kernel("disaggregation.hpp", items="trace")
def _ranked_neighbours(
    totals: Annotated[Floats, "trace"],
    uniforms: Annotated[Floats, "trace"],
    rank_limits: Annotated[Floats, "limit"],
    ascending: Annotated[Floats, "year"],
    order: Annotated[Int32s, "year"],
) -> Annotated[Int32s, "trace"]:
    """Find the r-th nearest year to each total, where r − 1 limits lie below its uniform number.

    The r nearest years are a window of the `ascending` totals, which slides up while the year that
    enters is nearer than the one that leaves. The r-th is its farther end. `order` names the years.
    """
    ranks, donors = 1 + np.searchsorted(rank_limits, uniforms), np.empty(len(totals), np.int32)
    for rank in np.unique(ranks):
        total = totals[ranks == rank]
        first = np.searchsorted(ascending[:-rank] + ascending[rank:], 2 * total)
        last = first + rank - 1
        is_first = np.abs(total - ascending[first]) > np.abs(ascending[last] - total)
        donors[ranks == rank] = order[np.where(is_first, first, last)]
    return donors


@kernel("disaggregation.hpp", items="trace")
def split_totals(
    base: Annotated[Floats, "donor place month"],
    shares: Annotated[Floats, "donor place month"],
    donor: Annotated[Int32s, "trace"],
    total: Annotated[Floats, "point trace"],
    first_step: int,
    flows: Annotated[Float32s, "place step trace", UPDATED],
) -> None:
    """Write each trace's base + total × shares into `flows`, from `first_step` on.

    A trace has one total, or else one for each place.
    """
    for month in range(base.shape[2]):
        flows[:, first_step + month] = base[donor, :, month].T + total * shares[donor, :, month].T
