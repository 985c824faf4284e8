"""Check the columns of a table of predictors. Arrays are (site, column, year).

A column that copies last year's outcome is judged against that outcome alone, and judges nothing.
Otherwise a held-out outcome could vouch for another year's value, or condemn it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.quality.flags import Rule, against_range, figure
from gpuens.data.quality.history import Range, first_years_quantiles, history_of
from gpuens.data.quality.screen import Screen
from gpuens.data.quality.yearly import (
    FIRST_YEARS,
    MIN_DISAGREEMENT,
    MIN_YEARS_FOLLOWED,
    disagreement,
    flag_of_years,
    flag_repeated_years,
    judged_in_turn,
)

MAX_ABOVE, MAX_BELOW = 3.5, 150.0  # times a column's own range
SUSPECT_ABOVE, SUSPECT_BELOW = 2.0, 4.0
MAX_ROUNDING, MIN_SHARE_COPIED = 0.05, 0.75  # of a copy's values, and of its years
MAX_ORDINARY = 5.0  # the factor from the median within which an outcome is believed before its copy
MAX_DECIMALS, MAX_TYPED_DIGITS = 6, 5  # a computed column has more, and shows no slip
RATIOS_AT_ONCE = 2_000_000

Cell = tuple[int, ...]  # the positions of a site, a column and a year


class _Fault(NamedTuple):
    rule: Rule
    cause: str
    is_wrong: bool  # otherwise it is only suspect


def check_columns(records: xr.Dataset, screen: Screen) -> None:
    """Flag the faults in the records' `predictor_table`, and blank the values that are wrong."""
    sites, columns = (records.indexes[name].tolist() for name in ("site", "column"))
    table, years = records["predictor_table"].to_numpy(), records["year"].to_numpy()
    outcome = records["outcome"].to_numpy()
    copied = _as_copied(table, outcome)
    is_copy = ~np.isnan(copied).all(axis=2, keepdims=True)
    others = _Columns(np.where(is_copy, np.nan, table), counted=~np.isnan(outcome))

    faults: dict[Cell, _Fault] = {}  # where two rules find one fault, the later words it
    if screen.applies("history"):
        faults.update(others.against_history())
    if screen.applies("neighbours"):
        faults.update(others.against_each_other(columns, records["first_known"].to_numpy()))
        faults.update(_miscopied(table, copied))

    unflagged = table.copy()
    for cell in faults:
        unflagged[cell] = np.nan
    for cell, (rule, cause, is_wrong) in faults.items():
        site, column, year = cell
        # A value that stays in use needs no word if some later year has been as dry.
        is_matched = (unflagged[site, column] < SUSPECT_ABOVE * table[cell]).any()
        if is_wrong or not (is_matched and table[cell] < others.usual.low[cell]):
            flag = flag_of_years(sites[site], columns[column], years[[year]], rule, cause, is_wrong)
            screen.flags.append(flag)
        if is_wrong:
            table[cell] = np.nan
    for column, name in enumerate(columns):
        flag_repeated_years(table[:, column], name, sites, years, screen)


class _Columns:
    """Some columns, with the range of each value's history among the `counted` (site, year)."""

    def __init__(self, table: Floats, counted: Booleans) -> None:
        def is_unlike(values: Floats, usual: Range) -> Booleans:
            is_low = (usual.times_below(values) > SUSPECT_BELOW) & (values > 0)
            return is_low | (usual.times_above(values) > MAX_ABOVE)

        judged = list(judged_in_turn(table, counted[:, None], is_unlike))
        self.table, self.counted = table, counted
        self.usual = Range(*np.stack([of_year.as_array() for of_year, _ in judged], axis=-1))
        self.is_odd = np.stack([faults for _, faults in judged], axis=-1)
        self.above, self.below = self.usual.times_above(table), self.usual.times_below(table)
        self.is_outside = (table > self.usual.high) | (table < self.usual.low)

    def against_history(self) -> Iterator[tuple[Cell, _Fault]]:
        """Yield the values that are far outside their own column's range."""
        for cell in map(tuple, np.argwhere(self.is_odd | (self.above > SUSPECT_ABOVE)).tolist()):
            low, high = self.usual.low[cell], self.usual.high[cell]
            cause = against_range(self.table[cell], low, high, "", "other years")
            is_high = self.above[cell] > MAX_ABOVE
            is_wrong = self.is_odd[cell] and (is_high or self._is_surely_low(cell))
            yield cell, _Fault("history", cause, bool(is_wrong))

    def against_each_other(
        self, names: list[str], first_known: Integers
    ) -> Iterator[tuple[Cell, _Fault]]:
        """Yield the values outside their range that every column which they follow is against."""
        for cell, others, sign, expected in self._disagreements(first_known):
            is_high = self.table[cell] > self.usual.high[cell]
            is_ordinary = ~self.is_outside[cell[0], others, cell[2]]
            if (sign == (1 if is_high else -1)).all() and is_ordinary.any():
                other = int(is_ordinary.argmax())
                cause = _points_to(self.table[cell], names[others[other]], expected[other])
                yield cell, _Fault("neighbours", cause, bool(is_high or self._is_surely_low(cell)))

    def _disagreements(
        self, first_known: Integers
    ) -> Iterator[tuple[Cell, Integers, Floats, Floats]]:
        """Yield each such cell that disagrees, the columns that it follows, and its `disagreement`.

        A column is compared only with those that are known by its first issue date.
        """
        table, sound = self.table, np.where(self.is_odd, np.nan, self.table)
        is_compared = (first_known <= first_known[:, None]) & ~np.eye(len(first_known), dtype=bool)
        records = np.argwhere(self.is_outside.any(axis=2))
        for part in np.array_split(records, 1 + len(records) * table[0].size // RATIOS_AT_ONCE):
            site, column = part.T
            own = table[site, column, None]
            others = np.where(is_compared[column, :, None], sound[site], np.nan)
            sign, expected = disagreement(own, others, self.counted[site, None])
            disagrees = self.is_outside[site, column] & (np.abs(sign) == 1).any(axis=1)
            for row, year in np.argwhere(disagrees):
                followed = np.flatnonzero(~np.isnan(sign[row, :, year]))
                cell = int(site[row]), int(column[row]), int(year)
                yield cell, followed, sign[row, followed, year], expected[row, followed, year]

    def _is_surely_low(self, cell: Cell) -> bool:
        """Tell a slip from a drought, in which snow can all melt while the rain goes on."""
        own, year = self.table[cell[:2]], cell[2]
        is_history = history_of(year, self.counted[cell[0]] & ~np.isnan(own), FIRST_YEARS)
        others = own[is_history & ~self.is_outside[cell[:2]]]
        shortened = [float(f"{value:.{MAX_TYPED_DIGITS}g}") for value in others]
        is_typed = np.allclose(shortened, others, rtol=1e-7, atol=0)
        has_slipped = is_typed and _decimals(own[[year]]) > _decimals(others)
        return bool(own[year] > 0 and (has_slipped or self.below[cell] > MAX_BELOW))


@np.errstate(all="ignore")
def _as_copied(table: Floats, outcome: Floats) -> Floats:
    """Put last year's outcome into the unit of each column that copies it. Others are NaN.

    The column must be nearer to that than to a constant, which a steady river's would be too.
    """
    last = np.pad(outcome, ((0, 0), (1, 0)), constant_values=np.nan)[:, None, :-1]
    copied = last * first_years_quantiles(np.where(last > 0, table / last, np.nan), 0.5)
    error, anomaly = (np.abs(table / v - 1) for v in (copied, first_years_quantiles(table, 0.5)))
    is_near = (error < MAX_ROUNDING) & (error <= anomaly)
    needed = np.maximum(MIN_SHARE_COPIED * (~np.isnan(error)).sum(axis=2), MIN_YEARS_FOLLOWED)
    return np.where((is_near.sum(axis=2) >= needed)[..., None], copied, np.nan)


@np.errstate(all="ignore")
def _miscopied(table: Floats, copied: Floats) -> dict[Cell, _Fault]:
    """Find the copies that differ from their outcome, unless that is the one far out."""
    middle = first_years_quantiles(table, 0.5)
    error, own, outcomes = np.abs(np.log([table / copied, table / middle, copied / middle]))
    is_wrong = np.isfinite(error) & (error > np.log(MIN_DISAGREEMENT))
    is_wrong &= outcomes < np.maximum(own, np.log(MAX_ORDINARY))
    return {
        cell: _Fault(
            "neighbours", _points_to(table[cell], "last year's outcome", copied[cell]), True
        )
        for cell in map(tuple, np.argwhere(is_wrong).tolist())
    }


def _points_to(value: float, other: str, expected: float) -> str:
    return f"{figure(value)}, where {other} points to about {figure(float(f'{expected:.2g}'))}"


def _decimals(values: Floats) -> int:
    """Count the decimals that some values need, as far as single precision can show them."""
    rounded = (np.allclose(values.round(n), values, rtol=1e-6, atol=0) for n in range(MAX_DECIMALS))
    return next((n for n, is_same in enumerate(rounded) if is_same), MAX_DECIMALS)
