"""The range that a record has kept to in other years, and how far a value lies beyond it.

Values are compared by ratio, since that is what a wrong unit or a slipped decimal point changes.
A true record seldom beats the last by more than a factor of two. The limits are wider where the
history is short, and where it is skewed, as a desert river's is.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers

MIN_YEARS = 2  # of a history that judges anything
SHORT_YEARS = 5  # a history of this length doubles the limits
USUAL_HIGH, USUAL_LOW = 2.0, 2.5  # extremes further than this from their mean widen the limits
LEADING_YEARS = 11  # where a record falls in two groups, most of these are in the right one
MAX_GAP_UP, MAX_GAP_DOWN = 3.0, 15.0  # between one of a record's values and the next in size
MAX_ALLOWANCE = 3.0  # by which a gap must be wider to cut off several values, or to leave few


@dataclass(frozen=True)
class Range:
    """The extremes of some years' values, and the means of each year's extremes."""

    high: Floats  # in absolute value
    low: Floats
    mean_high: Floats
    mean_low: Floats
    years: Floats

    @cached_property
    @np.errstate(all="ignore")
    def ceiling(self) -> Floats:
        """The high, widened. It is NaN where the history cannot judge."""
        skew = np.maximum(self.high / self.mean_high / USUAL_HIGH, 1) ** 2
        return np.asarray(self.high * skew * self._shortness)

    @cached_property
    @np.errstate(all="ignore")
    def floor(self) -> Floats:
        """The low, widened. Only a history of positive values has one."""
        skew = np.maximum(self.mean_low / self.low / USUAL_LOW, 1)
        return np.asarray(np.where(self.low > 0, self.low, np.nan) / (skew * self._shortness))

    @cached_property
    def _shortness(self) -> Floats:
        return 1 + (SHORT_YEARS / np.where(self.years >= MIN_YEARS, self.years, np.nan)) ** 2

    @np.errstate(all="ignore")
    def times_above(self, values: Floats) -> Floats:
        return np.asarray(np.abs(values) / self.ceiling)

    @np.errstate(all="ignore")
    def times_below(self, values: Floats) -> Floats:
        return np.asarray(self.floor / np.maximum(values, 0.0))

    def as_array(self) -> Floats:
        """Stack the fields, along a new first axis."""
        return np.stack([getattr(self, field.name) for field in fields(self)])


class History:
    """Gives each year in turn the `Range` of the years before it.

    The first few years have too few before them, so each is judged by the others among them.
    `highs` and `lows` (..., year) are each year's extremes, and only the `counted` years are
    history. Any of the first that a `gap` parts from the rest is not.

    A caller takes `range_for` a year, judges it, and then calls `add` with what is left.
    """

    def __init__(
        self,
        highs: Floats,
        lows: Floats,
        counted: Booleans,
        first_years: int,
        gap: float = MAX_GAP_UP,
    ) -> None:
        present = ~np.isnan(highs) & counted
        rank, n = present.cumsum(axis=-1, dtype=np.int16) - 1, first_years
        is_first = present & (rank < n)
        self._is_added = present & ~is_first
        self._row = np.where(is_first, rank, n)

        first = np.full((2, n, *highs.shape[:-1]), np.nan)
        cells = np.nonzero(is_first)
        first[(slice(None), rank[cells], *cells[:-1])] = highs[cells], lows[cells]
        is_wrong = beyond_gap(np.moveaxis(first, 1, -1), gap)
        first[:, np.moveaxis(is_wrong[0] | is_wrong[1], -1, 0)] = np.nan
        # Row k is without the kth of those years. The last has them all, and takes the later ones.
        self._totals = np.stack(
            [_totals(*np.delete(first, np.s_[k : k + 1], axis=1)) for k in range(n + 1)], axis=1
        )

    def range_for(self, year: int) -> Range:
        totals, row = self._totals[:, -1].copy(), self._row[..., year]
        early = np.nonzero(row < self._totals.shape[1] - 1)
        for total, by_row in zip(totals, self._totals, strict=True):
            total[early] = by_row[row[early], *early]
        high, low, sum_high, sum_low, years = totals
        count = np.maximum(years, 1)
        return Range(high, low, sum_high / count, sum_low / count, years)

    def add(self, year: int, highs: Floats, lows: Floats) -> None:
        is_added = self._is_added[..., year] & ~np.isnan(highs)
        high, low, sum_high, sum_low, years = self._totals[:, -1]
        np.fmax(high, highs, out=high, where=is_added)
        np.fmin(low, lows, out=low, where=is_added)
        np.add(sum_high, highs, out=sum_high, where=is_added)
        np.add(sum_low, lows, out=sum_low, where=is_added)
        years += is_added


def history_of(year: int, counted: Booleans, first_years: int) -> Booleans:
    """Flag which of one record's `counted` years may judge a year: the earlier, and the first."""
    is_first = counted.cumsum() <= first_years
    return np.asarray(counted & (is_first | (np.arange(len(counted)) < year)))


def _totals(highs: Floats, lows: Floats) -> Floats:
    extremes = np.fmax.reduce(highs), np.fmin.reduce(lows)
    sums = np.nansum(highs, axis=0), np.nansum(lows, axis=0)
    return np.stack([*extremes, *sums, (~np.isnan(highs)).sum(axis=0)])


def beyond_gap(values: Floats, up: float = MAX_GAP_UP, down: float = MAX_GAP_DOWN) -> Booleans:
    """Flag the values (..., year) that a wide gap in size parts from the rest of their record.

    A gap finds several wrong values as well as one, where each would hide the others in a range.
    In 310, 95, 420000, 660, 280000, it lies between 660 and 280000.
    """
    sizes = np.abs(values)
    ordered, faults = np.sort(sizes), np.zeros(values.shape, dtype=bool)
    rows = np.nonzero((ordered[..., 1:] > min(up, down) * ordered[..., :-1]).any(axis=-1))
    if not rows[0].size:
        return faults
    sizes, ordered = sizes[rows], ordered[rows]
    smaller, larger = ordered[:, :-1], ordered[:, 1:]  # on the two sides of each gap
    below = np.arange(1.0, ordered.shape[1])
    above = np.maximum((~np.isnan(ordered)).sum(axis=1, keepdims=True) - below, 1)
    sum_below = smaller.cumsum(axis=1)
    mean_below = sum_below / below
    mean_above = (np.nansum(ordered, axis=1, keepdims=True) - sum_below) / above
    rise = Range(smaller, smaller, mean_below, mean_below, below).times_above(larger)
    fall = Range(larger, larger, mean_above, mean_above, above).times_below(smaller)

    middle = first_years_quantiles(sizes, 0.5)
    is_positive = ~(values[rows] <= 0).any(axis=1, keepdims=True)
    cuts_above = (smaller >= middle) & (rise > up * _allowance(above, below))
    cuts_below = (larger <= middle) & (fall > down * _allowance(below, above)) & is_positive
    ceiling = np.where(cuts_above, smaller, np.inf).min(axis=1, keepdims=True)
    floor = np.where(cuts_below, larger, 0.0).max(axis=1, keepdims=True)
    faults[rows] = (sizes > ceiling) | (sizes < floor)
    return faults


def _allowance(cut_off: Floats, kept: Floats) -> Floats:
    """Give the factor by which a gap must be wider, for the counts of values on its two sides."""
    return np.minimum(np.where(kept >= LEADING_YEARS, np.sqrt(cut_off), np.inf), MAX_ALLOWANCE)


def first_years_quantiles(values: Floats, *levels: float) -> Floats:
    """Return some quantiles (..., level) of the first years of each record (..., year)."""
    rank = (~np.isnan(values)).cumsum(axis=-1, dtype=np.int16)
    ordered = np.sort(np.where(rank <= LEADING_YEARS, values, np.nan))
    last = np.clip(rank[..., -1:], 1, LEADING_YEARS) - 1
    return np.take_along_axis(ordered, np.round(last * np.array(levels)).astype(int), axis=-1)


def runs_of(flags: Booleans) -> list[Integers]:
    """List the positions of each run of flags."""
    positions = np.flatnonzero(flags)
    return np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1) if flags.any() else []
