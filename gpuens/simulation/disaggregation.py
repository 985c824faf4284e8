"""`gpuens.disaggregate`: split totals into parts, as a similar year of the past was split."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Array, Backend, Floats
from gpuens.backends.random import key_for, philox, uniform
from gpuens.backends.select import choose_backend
from gpuens.errors import InputError, suggestion
from gpuens.simulation.arguments import as_numbers, check_size, check_whole

Splitting = Literal["proportion", "rotation"]

METHODS = ("proportion", "rotation")
NEAR_ZERO = 0.1  # a total this small beside its parts' sizes would make wild shares


def base_and_shares(history: Floats, method: str) -> tuple[Floats, Floats]:
    """Each (year, part). A total is split as base + total × shares: they sum to 0 and to 1.

    Both methods give a year's own total its own parts, and differ in who takes the difference.
    """
    totals, sizes = history.sum(axis=1, keepdims=True), np.abs(history).sum(axis=1, keepdims=True)
    shares = np.full(history.shape, 1 / history.shape[1])
    if method == "proportion":
        usual = np.abs(history).sum(axis=0)
        shares[:] = usual / usual.sum() if usual.any() else shares
        np.divide(np.abs(history), sizes, out=shares, where=sizes > 0)
        is_sound = np.abs(totals) > NEAR_ZERO * sizes
        np.divide(history, totals, out=shares, where=is_sound)
        return np.where(is_sound, 0.0, history - totals * shares), shares
    return history - totals * shares, shares


def disaggregate(
    totals: ArrayLike,
    history: ArrayLike,
    *,
    method: Splitting = "proportion",
    seed: int = 0,
    backend: str = "auto",
) -> Floats:
    """Split `totals` (m,) into parts (m, ...) like those of `history` (years, ...).

    Each total draws one of the √years years with the nearest totals, with weight 1/rank.
    "proportion" (Nowak et al., 2010) scales that year's parts; "rotation" (Prairie et al., 2007)
    adds an equal amount to each, and can go negative. The parts sum to the total.

    Negative parts are kept. Where a year's parts nearly cancel, "proportion" spreads the change by
    their sizes. Years with a gap are not drawn, and a missing total has missing parts.
    """
    if method not in METHODS:
        raise InputError(f"disaggregate: no method '{method}'. {suggestion(str(method), METHODS)}")
    totals, history = (
        as_numbers("disaggregate", *pair) for pair in (("totals", totals), ("history", history))
    )
    check_whole("disaggregate", "seed", seed, 0)
    if totals.ndim != 1 or history.ndim < 2 or not history.size:
        raise InputError(
            f"disaggregate: totals must be (m,) and history (years, ...), not {totals.shape} and "
            f"{history.shape}."
        )
    parts = history.reshape(len(history), -1)
    if not len(parts := parts[~np.isnan(parts).any(axis=1)]):
        raise InputError("disaggregate: every year of the history has a gap.")
    check_size("disaggregate", len(totals) * parts.shape[1])
    device = choose_backend(backend)
    xp, upload = device.xp, device.to_device
    chance = uniform(philox([np.arange(len(totals)), 0, 0, 0], list(key_for(seed, "donor")))[0])
    wanted = upload(totals)
    donor = draw_donors(device, wanted, parts.sum(axis=1), upload(chance))
    base, shares = (xp.take(upload(a), donor, axis=0) for a in base_and_shares(parts, method))
    return device.to_host(base + wanted[:, None] * shares).reshape(-1, *history.shape[1:])


def draw_donors(backend: Backend, totals: Array, history: Floats, chance: Array) -> Array:
    """For each of `totals`, a position in `history`: one of its √n nearest, with weight 1/rank."""
    xp, upload, years = backend.xp, backend.to_device, len(history)
    order = np.argsort(history, kind="stable")
    rising, weights = upload(history[order]), np.cumsum(1 / np.arange(1, round(years**0.5) + 1))
    rank = 1 + xp.searchsorted(upload(weights[:-1] / weights[-1]), chance)

    # The nearest r years are adjacent in order. Bisect for the first; the r-th is an end.
    first, last_start = xp.zeros_like(rank), years - rank
    for power in range(math.ceil(math.log2(years + 1)) - 1, -1, -1):
        moved = xp.minimum(first + (1 << power), last_start)
        before = xp.maximum(moved - 1, 0)
        entering = xp.take(rising, xp.minimum(before + rank, years - 1))
        first = xp.where(xp.take(rising, before) + entering < 2 * totals, moved, first)
    last = first + rank - 1
    is_first = xp.abs(totals - xp.take(rising, first)) > xp.abs(xp.take(rising, last) - totals)
    return xp.take(upload(order), xp.where(is_first, first, last))
