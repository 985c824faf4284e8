"""The rules by which a dated value is too high or too low for its history.

A value is judged by the one before it, and by the same month and the whole year in its record's
`History`. A history's arrays are (month from October, place).
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.quality.history import Range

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


def may_be_out(
    high: Floats, low: Floats, history: Range, is_steady: Booleans, limits: Limits
) -> Booleans:
    """Flag the months (month, place) in which `out_of_range` might find a fault.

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


def steady_months(history: Range, limits: Limits) -> Booleans:
    """Flag the months (month, place) that have never come near zero, where a step means something.

    A record that has been negative, as a temperature has, can pass through zero in any month.
    """
    is_unsteady = ~(history.low * MAX_STEADY_RATIO > history.mean_low) & (history.years > 0)
    is_unsteady |= limits.is_river & (is_unsteady.sum(axis=0) > 1) | (history.low < 0).any(axis=0)
    return ~is_unsteady


class Faults(NamedTuple):
    """Flags of one year's readings."""

    too_high: Booleans
    too_low: Booleans
    is_suspect: Booleans


@np.errstate(all="ignore")
def out_of_range(
    rows: Readings, history: Range, is_steady: Booleans, ended: Integers, limits: Limits
) -> Faults:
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
    falls &= usual.mean_high < limits.step * usual.mean_low  # or the month holds such steps anyway
    # Snow can start the year at any fraction of its usual depth.
    falls &= ~is_first | limits.is_river | (usual.high < MAX_SMOOTH_RATIO * usual.low)
    falls |= is_first & (ended[rows.place] < 0) & (value < usual.low)

    back = np.sqrt(limits.step)
    too_high = lasting(rises, is_first | (step * back < 1) | (value < usual.mean_low))
    too_high |= (above_record > limits.above_record) | is_far_above & np.isinf(limits.step)
    too_low = lasting(falls, is_first | (step > back) | (value > usual.mean_low))
    too_low |= (below > limits.below) & (value > 0) & is_steady
    is_suspect = (above_record > SUSPECT_ABOVE_RECORD) | (above > limits.suspect)
    is_suspect |= np.where(value > 0, below > limits.suspect, from_usual & (value == 0))
    return Faults(too_high, too_low & ~too_high, is_suspect)


def _has_held(steps: Booleans, ratio: Floats, is_first: Booleans) -> Booleans:
    """Flag the value by which one of the `steps` has held its level, as no flood does."""
    is_calm = (np.abs(np.log(ratio)) < np.log(MAX_CALM_STEP)) & ~is_first
    for _ in range(CALM_VALUES):
        steps = np.roll(steps, 1) & is_calm
    return steps


def latest(flags: Booleans) -> Integers:
    """Return the position of the latest flag at or before each position, or -1."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags)), -1))


def lasting(starts: Booleans, stops: Booleans) -> Booleans:
    """Flag from each start up to the next stop. The first position must be a stop."""
    return latest(starts) >= latest(stops)
