"""Draw a historical year whose total is near a member's: Lall and Sharma's k-NN bootstrap."""

import math

import numpy as np

from gpuens.backends.base import Array, Backend, Floats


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
