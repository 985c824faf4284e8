"""Check records that are dated by day or by month: flows, the user's series and climate indices.

Few values come near a limit of `dated_rules`, so each month's extremes are tested first, and only
the years that fail are looked at value by value. Flat lines are found here too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.calendar import months_from_dates, year_and_month
from gpuens.data.quality.dated_rules import (
    Faults,
    Limits,
    Readings,
    lasting,
    latest,
    may_be_out,
    out_of_range,
    steady_months,
)
from gpuens.data.quality.flags import Flag, Rule, against_range, figure
from gpuens.data.quality.history import MIN_YEARS, History, Range, runs_of
from gpuens.data.quality.screen import Screen

FLAT_VALUES, MIN_YEARS_NEVER_FLAT = 3, 8
WITHIN_TWO_MONTHS = np.abs(np.arange(12) - np.arange(12)[:, None]) <= 2


class MonthlyExtremes(NamedTuple):
    """Arrays (month from October, place, year) that sum up a record."""

    high: Floats  # in absolute value
    low: Floats
    is_flat: Booleans  # a value other than zero stays the same for a while


@dataclass(frozen=True)
class Naming:
    """How a record's faults are reported."""

    input: str
    sites: list[str] | list[None]  # by place
    unit: str = ""
    is_monthly: bool = False

    def date(self, day: int) -> str:
        return str(np.datetime64(int(day), "D"))[: 7 if self.is_monthly else None]


def check_readings(
    place: Integers,
    known: Integers,
    day: Integers,
    value: Floats,
    limits: Limits,
    naming: Naming,
    screen: Screen,
    counted: Booleans | None = None,
) -> Booleans:
    """Flag the faults in some rows, and mark those to leave out.

    `known` and `day` are the days since 1970 on which each row became known, and that it is dated.
    If any rows are not `counted`, they are judged but are not history.
    """
    is_wrong = np.zeros(len(value), dtype=bool)
    if not len(value):
        return is_wrong
    years, month = year_and_month(months_from_dates(known.astype("datetime64[D]")))
    order = np.lexsort((day, known, place, years))
    rows, year = Readings(place, month, day, value, np.arange(len(day)))[order], years[order]
    starts = np.flatnonzero(np.diff(year, prepend=year[0] - 1, append=year[-1] + 1))
    position = np.repeat(np.arange(len(starts) - 1), np.diff(starts))

    shape = 12, len(naming.sites), len(starts) - 1
    high, low = _extremes((rows.month, rows.place, position), rows.value, shape)
    is_flat = np.zeros(shape, dtype=bool)
    repeats = np.flatnonzero(_is_repeat(rows) & (np.diff(position, prepend=0) == 0))
    is_flat[rows.month[repeats], rows.place[repeats], position[repeats]] = True
    is_history = np.ones(shape[1:], dtype=bool)
    if counted is not None:
        is_history[rows.place, position] = counted[order]

    def readings_of(year: int, places: Integers) -> Readings:
        of_year = rows[starts[year] : starts[year + 1]]
        return of_year[np.isin(of_year.place, places)]

    extremes = MonthlyExtremes(high, low, is_flat)
    for cells in check_years(extremes, is_history, readings_of, limits, naming, screen):
        is_wrong[cells] = True
    return is_wrong


def check_years(
    extremes: MonthlyExtremes,
    counted: Booleans,
    readings_of: Callable[[int, Integers], Readings],
    limits: Limits,
    naming: Naming,
    screen: Screen,
) -> Iterator[Integers]:
    """Flag the faults of each year in turn, and yield the cells to leave out.

    `counted` (place, year) marks the years that are history. `readings_of` takes the position of
    a year and some places.
    """
    history = History(extremes.high, extremes.low, counted, limits.first_years, limits.suspect)
    was_flat = np.zeros(extremes.high.shape[:2], dtype=bool)
    years_seen = np.zeros(was_flat.shape, dtype=np.int64)
    ended = np.zeros(len(counted), dtype=np.int64)
    for year in np.flatnonzero(~np.isnan(extremes.high).all(axis=(0, 1))).tolist():
        high, low = extremes.high[..., year].copy(), extremes.low[..., year].copy()
        is_flat = extremes.is_flat[..., year].copy()
        usual = history.range_for(year)
        moves = (usual.years >= MIN_YEARS_NEVER_FLAT) & ~was_flat
        moves &= years_seen >= MIN_YEARS  # `usual` may hold later years, but `was_flat` does not
        moves &= usual.mean_high >= limits.flat_range * usual.mean_low
        is_steady = steady_months(usual, limits)
        is_near_limit = may_be_out(high, low, usual, is_steady, limits)
        is_near_limit |= is_flat & (moves | np.roll(moves, -1, axis=0))  # it may run on a little
        is_near_limit |= (ended != 0) & ~np.isnan(high)
        ending = np.zeros_like(ended)
        if (places := np.flatnonzero(is_near_limit.any(axis=0))).size:
            rows = readings_of(year, places)
            faults = out_of_range(rows, usual, is_steady, ended, limits)
            is_wrong = _check_year(rows, faults, usual, moves, limits.flat_days, naming, screen)
            ends_wrong = is_wrong & np.roll(rows.starts_place, -1)
            ending[rows.place[ends_wrong & faults.too_high]] = 1
            ending[rows.place[ends_wrong & faults.too_low]] = -1
            if is_wrong.any():
                yield rows.cell[is_wrong]
                is_flat[:, rows.place[is_wrong]] = False
                kept = rows[~is_wrong]
                remaining = _extremes((kept.month, kept.place), kept.value, high.shape)
                high[:, places], low[:, places] = (values[:, places] for values in remaining)
        history.add(year, high, low)
        ended = ending
        years_seen += ~np.isnan(high) & counted[:, year]
        was_flat |= WITHIN_TWO_MONTHS @ (is_flat & counted[:, year])


def _extremes(
    cells: tuple[Integers, ...], values: Floats, shape: tuple[int, ...]
) -> tuple[Floats, Floats]:
    high, low = np.full((2, np.prod(shape)), np.nan)
    flat = np.ravel_multi_index(cells, shape)
    np.fmax.at(high, flat, np.abs(values))
    np.fmin.at(low, flat, values)
    return high.reshape(shape), low.reshape(shape)


def _is_repeat(rows: Readings) -> Booleans:
    """Flag the values, other than zero, that are the same as that of an earlier day before them."""
    is_same = (np.diff(rows.value) == 0) & (np.diff(rows.place) == 0) & (np.diff(rows.day) > 0)
    return np.asarray(np.append(False, is_same) & (rows.value != 0))


def _check_year(
    rows: Readings,
    faults: Faults,
    history: Range,
    moves: Booleans,
    flat_days: int,
    naming: Naming,
    screen: Screen,
) -> Booleans:
    """Add flat lines to a year's faults, flag them all, and mark the readings to leave out.

    `history` and `moves`, which marks the months that have never been flat, are (month, place).
    """
    value, is_first = rows.value, rows.starts_place
    too_high, too_low, is_suspect = faults
    is_repeat = _is_repeat(rows)
    since = latest(~is_repeat)
    is_flat = (rows.day - rows.day[since] >= flat_days) & moves[rows.month, rows.place]
    is_flat &= np.arange(len(value)) - since + 1 >= FLAT_VALUES
    is_flat = lasting(is_flat, ~is_repeat)
    is_wrong = np.zeros(len(value), dtype=bool)

    def report(run: Integers, rule: Rule, cause: str) -> None:
        if screen.applies(rule):
            is_wrong[run] = rule != "history"
            screen.flags.append(_flag(rows[run], rule, cause, naming))

    def against_month(row: int) -> str:
        low, high = (ends[rows.month[row], rows.place[row]] for ends in (history.low, history.high))
        return against_range(value[row], low, high, naming.unit, "other years at that season")

    for run in _runs_by_place(too_high, is_first):
        report(run, "spike" if len(run) == 1 else "unit_change", against_month(run[0]))
    for run in _runs_by_place(too_low, is_first):
        report(run, "drop" if len(run) == 1 else "unit_change", against_month(run[0]))
    for run in _runs_by_place(is_flat & ~too_high & ~too_low, is_first):
        amount = f"{figure(value[run[0]])} {naming.unit}".strip()
        report(run, "flat_line", f"stuck at {amount} since {naming.date(rows.day[since[run[0]]])}")
    is_suspect &= ~(too_high | too_low | is_flat)
    for place in np.unique(rows.place[is_suspect]):
        run = np.flatnonzero(is_suspect & (rows.place == place))
        report(run, "history", against_month(run[0]))
    return is_wrong


def _runs_by_place(flags: Booleans, is_first: Booleans) -> list[Integers]:
    runs = runs_of(flags)
    return [part for run in runs for part in np.split(run, 1 + np.flatnonzero(is_first[run[1:]]))]


def _flag(rows: Readings, rule: Rule, cause: str, naming: Naming) -> Flag:
    year, _ = year_and_month(months_from_dates(rows.day[:1].astype("datetime64[D]")))
    return Flag(
        site=naming.sites[rows.place[0]],
        input=naming.input,
        year=int(year[0]),
        date=naming.date(rows.day[0]),
        last_date=naming.date(rows.day[-1]) if len(rows.day) > 1 else None,
        rule=rule,
        cause=cause,
        left_out=rule != "history",
    )
