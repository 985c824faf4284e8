"""Correlate columns that have gaps with a target, over each fold's training years."""

from dataclasses import dataclass
from typing import Any

from gpuens.backends.interface import Array

NEGLIGIBLE_VARIANCE = 1e-12  # as a share of the mean square: a constant, to rounding


@dataclass(frozen=True)
class Correlation:
    years: Array  # in which both are present
    mean: Array  # of the column
    deviation: Array  # of the column; 1 where it is constant
    r: Array  # 0 where either is constant
    varies: Array


def correlation_from_sums(
    xp: Any, years: Array, x: Array, xx: Array, y: Array, yy: Array, xy: Array
) -> Correlation:
    share = 1 / xp.maximum(years, 1.0)
    mean_x, mean_y = x * share, y * share
    spread_x, spread_y = xx - x * mean_x, yy - y * mean_y
    varies = spread_x > NEGLIGIBLE_VARIANCE * xx
    defined = varies & (spread_y > NEGLIGIBLE_VARIANCE * yy)
    r = (xy - x * mean_y) / xp.sqrt(xp.where(defined, spread_x * spread_y, xp.inf))
    deviation = xp.sqrt(xp.where(varies, spread_x * share, 1.0))
    return Correlation(years, mean_x, deviation, r, varies)
