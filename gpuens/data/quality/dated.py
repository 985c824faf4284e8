"""Check records that are dated by day or by month: flows, the user's series and climate indices.

Each value is judged by the one before it, and by the same month and the whole year in the record's
`History`. Few values come near a limit, so each month's extremes are tested first, and only the
years that fail are looked at value by value.
"""

import calendar
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.calendar import calendar_month, months_from_dates, year_and_month
from gpuens.data.quality.flags import Flag, Rule
from gpuens.data.quality.history import History, Range, against_range, figure, runs_of
from gpuens.data.quality.screen import Screen

# A step is the ratio of a value to the one before. It shows a fault if it leaves the month's range
# by this factor, in a month whose values usually stay within the second of each other.
STEP_BEYOND_RANGE, MAX_SMOOTH_RATIO = 1.5, 2.0
HUGE_STEP = 300.0  # this one need not be in such a month
# A flood gathers for a day or more, and then recedes. A change of unit has calm days on both sides.
MAX_CALM_STEP, CALM_VALUES = 1.5, 3
# No step counts in a month that has been this far under its mean low, as a river that dries up or
# is shut off by a dam has.
MAX_STEADY_RATIO, MIN_STEADY_YEARS = 4.0, 4
SUSPECT_ABOVE_RECORD = 2.5
FLAT_VALUES, MIN_YEARS_NEVER_FLAT = 3, 8
WITHIN_TWO_MONTHS = np.abs(np.arange(12) - np.arange(12)[:, None]) <= 2


@dataclass(frozen=True, kw_only=True)
class Limits:
    """For one kind of record, the factors by which a value may leave its history's range."""

    first_years: int  # that are judged by each other
    above_record: float  # the highest of any month
    above_both: tuple[float, float]  # the highest of its own month, and that record
    below: float  # the lowest of its own month
    suspect: float  # either of those of its own month
    step: float = np.inf  # from the value before; if there is a limit, `above_both` needs it too
    step_up: tuple[float, float] = (np.inf, np.inf)  # the steps that no flood would make
    flat_days: int = 15  # for which a value may stay the same
    flat_range: float = 1.0  # a flat line counts in months whose high is usually this times the low
    is_river: bool = False  # it goes on all year, and if several months are unsteady, all are


# Of a quantity that is not known. No predictor is used before it has 10 years.
SERIES = Limits(
    first_years=10,
    above_record=5,
    above_both=(4, 2),
    below=50,
    suspect=4,
    step=6,
    step_up=(6, np.inf),
)


@dataclass(frozen=True)
class Readings:
    """Values in order of place and then time, each with the place's position."""

    place: Integers
    month: Integers  # from October, of the day that it became known
    day: Integers  # since 1970, that it is dated
    value: Floats
    cell: Integers  # where the caller keeps it

    def __getitem__(self, rows: Integers | Booleans | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @cached_property
    def starts_place(self) -> Booleans:
        return np.asarray(np.diff(self.place, prepend=-1) != 0)


@dataclass(frozen=True)
class MonthlyExtremes:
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
    ended = np.zeros(len(counted), dtype=np.int64)
    for year in np.flatnonzero(~np.isnan(extremes.high).all(axis=(0, 1))).tolist():
        high, low, is_flat = (values[..., year].copy() for values in vars(extremes).values())
        usual = history.range_for(year)
        moves = (usual.years >= MIN_YEARS_NEVER_FLAT) & ~was_flat
        moves &= usual.mean_high >= limits.flat_range * usual.mean_low
        is_steady = _steady_months(usual, limits)
        is_near_limit = _may_be_out(high, low, usual, is_steady, limits)
        is_near_limit |= is_flat & (moves | np.roll(moves, -1, axis=0))  # it may run on a little
        is_near_limit |= (ended != 0) & ~np.isnan(high)
        ending = np.zeros_like(ended)
        if (places := np.flatnonzero(is_near_limit.any(axis=0))).size:
            rows = readings_of(year, places)
            faults = _out_of_range(rows, usual, is_steady, ended, limits)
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
        was_flat |= WITHIN_TWO_MONTHS @ (is_flat & counted[:, year])


def _may_be_out(
    high: Floats, low: Floats, history: Range, is_steady: Booleans, limits: Limits
) -> Booleans:
    """Flag the months (month, place) in which `_out_of_range` might find a fault.

    It must miss none, or a day's verdict would hang on whether some later day is flagged.
    """
    above, below = history.times_above(high), history.times_below(low)
    has_step = np.ones(high.shape, dtype=bool)
    has_step[1:] = ~(np.maximum(high[1:], high[:-1]) / limits.step <= np.minimum(low[1:], low[:-1]))
    may_step = is_steady & has_step & (np.fmax(above, below) > STEP_BEYOND_RANGE)
    is_high = (above > limits.suspect) | (high > SUSPECT_ABOVE_RECORD * _record_ceiling(history))
    return may_step | is_high | (below > limits.suspect) & ((low > 0) | is_steady)


def _record_ceiling(history: Range) -> Floats:
    """Return each place's ceiling for the whole year."""
    return Range(*np.fmax.reduce(history.as_array(), axis=1)).ceiling


def _steady_months(history: Range, limits: Limits) -> Booleans:
    """Flag the months (month, place) that have never come near zero, where a step means something.

    A record that has been negative, as a temperature has, can pass through zero in any month.
    """
    is_unsteady = ~(history.low * MAX_STEADY_RATIO > history.mean_low) & (history.years > 0)
    is_unsteady |= limits.is_river & (is_unsteady.sum(axis=0) > 1) | (history.low < 0).any(axis=0)
    return ~is_unsteady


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


@dataclass(frozen=True)
class _Faults:
    """Flags of one year's readings."""

    too_high: Booleans
    too_low: Booleans
    is_suspect: Booleans


@np.errstate(all="ignore")
def _out_of_range(
    rows: Readings, history: Range, is_steady: Booleans, ended: Integers, limits: Limits
) -> _Faults:
    """Find the values that are too high or too low for their `history` (month, place).

    A step out of the range is a fault that lasts until a step back, or until the values are
    ordinary again. `ended` (place,) is 1 or -1 where the year before ended too high or too low.
    """
    value, cell = rows.value, np.ravel_multi_index((rows.month, rows.place), history.high.shape)
    usual, is_steady = Range(*history.as_array().reshape(5, -1)[:, cell]), is_steady.take(cell)
    above, below = usual.times_above(value), usual.times_below(value)
    below[np.fmin.reduce(history.low)[rows.place] < 0] = np.nan
    above_record = np.where(above > 0, np.abs(value) / _record_ceiling(history)[rows.place], np.nan)
    is_far_above = (above > limits.above_both[0]) & (above_record > limits.above_both[1])

    is_first = rows.starts_place
    before = np.where(is_first, np.sqrt(usual.mean_high * usual.mean_low), np.roll(value, 1))
    step = np.abs(value / before)
    # A step counts only from an ordinary value, since a river in drought may do anything.
    from_usual = is_steady & (before >= usual.low) & (usual.years >= MIN_STEADY_YEARS)

    is_smooth = usual.mean_high < MAX_SMOOTH_RATIO * usual.mean_low
    was_calm = np.abs(np.log(np.roll(step, 1))) < np.log(MAX_CALM_STEP)
    is_sudden = (step > limits.step_up[0]) & (is_first | was_calm & (step < limits.step_up[1]))
    is_sudden &= from_usual & (above > STEP_BEYOND_RANGE)
    rises = is_sudden & is_smooth | _has_held(is_sudden, step, is_first)
    rises |= from_usual & (step > max(limits.step, HUGE_STEP)) & (above > STEP_BEYOND_RANGE)
    rises |= is_far_above & (step > limits.step)
    rises |= is_first & (ended[rows.place] > 0) & (value > usual.high)

    falls = from_usual & (step * limits.step < 1) & (below > STEP_BEYOND_RANGE)
    falls &= (value > 0) | (value == 0) & (before >= usual.mean_low / 2)
    # Snow can start the year at any fraction of its usual depth.
    falls &= ~is_first | limits.is_river | (usual.high < MAX_SMOOTH_RATIO * usual.low)
    falls |= is_first & (ended[rows.place] < 0) & (value < usual.low)

    back = np.sqrt(limits.step)
    too_high = _lasting(rises, is_first | (step * back < 1) | (value < usual.mean_low))
    too_high |= (above_record > limits.above_record) | is_far_above & np.isinf(limits.step)
    too_low = _lasting(falls, is_first | (step > back) | (value > usual.mean_low))
    too_low |= (below > limits.below) & (value > 0) & is_steady
    is_suspect = (above_record > SUSPECT_ABOVE_RECORD) | (above > limits.suspect)
    is_suspect |= np.where(value > 0, below > limits.suspect, from_usual & (value == 0))
    return _Faults(too_high, too_low & ~too_high, is_suspect)


def _has_held(steps: Booleans, ratio: Floats, is_first: Booleans) -> Booleans:
    """Flag the value by which one of the `steps` has held its level, as no flood does."""
    is_calm = (np.abs(np.log(ratio)) < np.log(MAX_CALM_STEP)) & ~is_first
    for _ in range(CALM_VALUES):
        steps = np.roll(steps, 1) & is_calm
    return steps


def _check_year(
    rows: Readings,
    faults: _Faults,
    history: Range,
    moves: Booleans,
    flat_days: int,
    naming: Naming,
    screen: Screen,
) -> Booleans:
    """Add flat lines to a year's faults, flag them all, and mark the readings to leave out.

    `history` and `moves`, which marks the months that have never been flat, are (month, place).
    """
    value, is_first, (too_high, too_low, is_suspect) = (
        rows.value,
        rows.starts_place,
        vars(faults).values(),
    )
    is_repeat = _is_repeat(rows)
    since = _latest(~is_repeat)
    is_flat = (rows.day - rows.day[since] >= flat_days) & moves[rows.month, rows.place]
    is_flat &= np.arange(len(value)) - since + 1 >= FLAT_VALUES
    is_flat = _lasting(is_flat, ~is_repeat)
    is_wrong = np.zeros(len(value), dtype=bool)

    def report(run: Integers, rule: Rule, cause: str) -> None:
        if screen.applies(rule):
            is_wrong[run] = rule != "history"
            screen.flags.append(_flag(rows[run], rule, cause, naming))

    def against_month(row: int) -> str:
        month = calendar.month_name[int(calendar_month(rows.month[row]))]
        years = f"{month} of other years"
        cell = rows.month[row], rows.place[row]
        return against_range(value[row], history.low[cell], history.high[cell], naming.unit, years)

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


def _latest(flags: Booleans) -> Integers:
    """Return the position of the latest flag at or before each position, or -1."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), -1))


def _lasting(starts: Booleans, stops: Booleans) -> Booleans:
    """Flag from each start up to the next stop. The first position must be a stop."""
    return _latest(starts) >= _latest(stops)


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
