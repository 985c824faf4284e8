"""Sudden faults at snow stations: a reading that is too far from the one before it.

Depths are in inches. Nothing that decides a day's fate comes from a later day.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.quality.flags import Rule
from gpuens.data.quality.screen import Screen
from gpuens.data.quality.station_days import (
    MAX_DEPTH_IN,
    MIN_NEIGHBOURS,
    MIN_UNIT_FACTOR,
    Fault,
    StationDays,
)

# The most that one day, and each further day without a reading, can add.
MAX_GAIN_IN, MAX_GAIN_IN_PER_DAY = 15.0, 2.0
# A smaller gain is believed up to this depth, plus a multiple of what the neighbours gained.
FREE_GAIN_IN, TIMES_NEIGHBOURS_GAIN, FREE_GAIN_SHARE = 3.0, 2.5, 0.1
STORM_DAYS = 3  # over which that is measured, since a storm reaches stations on different days
# The most that can be lost in the same way: to melt, or to the noise of a gauge.
MAX_LOSS_IN = {"swe": 4.0, "precip": 1.5}
MAX_MELT_IN_PER_DAY, MAX_MELT_SHARE = 1.5, 0.1
SPRING_DAY, SPRING_MELT_FACTOR = 197, 2.0  # from mid-April snow melts this much faster
APRIL_DAY = 182
# A noisy sensor may step by a multiple of its third largest zigzag in the last days, up to a limit.
NOISE_DAYS, TIMES_ZIGZAG, MAX_NOISE_IN = 30, 6.0, 10.0
MAX_FAULTS_IN_YEAR = 5
UNIT_FACTORS = (25.4, 10, 2.54, 1 / 10, 1 / 25.4)
UNIT_TOLERANCE = 0.05


@dataclass(frozen=True)
class Steps:
    """Changes from one reading to the next. Each array has an entry for each change."""

    day: Integers
    station: Integers
    year: Integers
    before: Floats
    after: Floats
    days_apart: Integers


def screen_steps(
    record: StationDays, suspects: Integers, has_readings: Booleans, screen: Screen
) -> list[Fault]:
    """Blank the readings from each sudden fault until they step back, and list those faults.

    `suspects` are the flat positions of the readings that may begin one. `has_readings` is
    (station, year).
    """
    steps = _steps_to(record, suspects)
    is_fault = _is_too_large(record, steps)
    is_fault &= ~(
        _is_noise(record, steps, is_fault) | _is_habit(steps, record.element, has_readings)
    )
    faults: list[Fault] = []
    order = np.lexsort((steps.day, steps.year, steps.station))
    for (station, year), of_year in groupby(
        order[is_fault[order]].tolist(), lambda n: (steps.station[n], steps.year[n])
    ):
        faults += _blank_year(record, int(station), int(year), steps, list(of_year), screen)
    return faults


def _steps_to(record: StationDays, positions: Integers) -> Steps:
    """Find the reading before each of some. A year starts from zero."""
    depths = record.depths
    day, station, year = np.unravel_index(positions, depths.shape)
    earlier, searching = day - 1, np.arange(len(day))
    while len(searching):
        at = earlier[searching], station[searching], year[searching]
        searching = searching[(at[0] >= 0) & np.isnan(depths[at])]
        earlier[searching] -= 1
    before = np.where(earlier < 0, 0, depths[earlier, station, year])
    after = depths.take(positions)
    has_moved = after != before
    return Steps(*(part[has_moved] for part in (day, station, year, before, after, day - earlier)))


def _is_too_large(record: StationDays, steps: Steps) -> Booleans:
    """Flag the steps that no weather could cause, or that the neighbours did not share."""
    gain = steps.after - steps.before
    free = FREE_GAIN_IN + FREE_GAIN_SHARE * steps.before
    is_alone = (gain > free) & (steps.days_apart <= STORM_DAYS)
    day, year, station = (part[is_alone] for part in (steps.day, steps.year, steps.station))
    neighbours, first = record.neighbours[station], day - steps.days_apart[is_alone] - STORM_DAYS
    at_first = np.where(first[:, None] < 0, 0, record.around(first, neighbours, year))
    gains = record.around(day, neighbours, year) - at_first
    shared = np.sort(np.fmax(gains, 0))[:, -2]  # not the largest, in case that one is faulty too
    is_alone[is_alone] = ((gain - free)[is_alone] > TIMES_NEIGHBOURS_GAIN * shared) & (
        np.count_nonzero(~np.isnan(gains), axis=1) >= MIN_NEIGHBOURS
    )
    is_possible = _is_possible(
        record.element, steps.before, steps.after, steps.day, steps.days_apart
    )
    return is_alone | ~is_possible


def _is_noise(record: StationDays, steps: Steps, chosen: Booleans) -> Booleans:
    """Flag those of some steps that are no larger than their sensor's noise of late."""
    size = np.abs(steps.after - steps.before)
    is_noise = chosen & (size <= MAX_NOISE_IN)
    day, station, year = (part[is_noise, None] for part in (steps.day, steps.station, steps.year))
    changes = np.diff(
        record.depths[np.maximum(day - np.arange(NOISE_DAYS, 0, -1), 0), station, year]
    )
    first, second = changes[:, :-1], changes[:, 1:]
    zigzags = np.where(first * second < 0, np.minimum(abs(first), abs(second)), 0)
    is_noise[is_noise] = size[is_noise] <= TIMES_ZIGZAG * np.sort(zigzags)[:, -3]
    return is_noise


def _is_habit(steps: Steps, element: str, has_readings: Booleans) -> Booleans:
    """Flag the steps that show how a record is kept, since half of its earlier years have one.

    Some records start each year above zero, and some end their snow abruptly in spring.
    """
    starts = (steps.days_apart > steps.day) & (steps.after > 0)
    starts &= steps.after <= MAX_DEPTH_IN[element]
    ends = (steps.after == 0) & (steps.day >= APRIL_DAY) & (element == "swe")
    is_habit = np.zeros(len(starts), dtype=bool)
    for is_kind in starts, ends:
        cells = steps.station[is_kind], steps.year[is_kind]
        has_kind = np.zeros_like(has_readings)
        has_kind[cells] = True
        alike, earlier = (flags.cumsum(axis=1)[cells] - 1 for flags in (has_kind, has_readings))
        is_habit[is_kind] = 2 * alike >= earlier
    return is_habit


def _is_possible(
    element: str, before: Floats, after: Floats, day: Integers, days_apart: Integers
) -> Booleans:
    """Flag the readings `after`, made on `day`, that some weather could have led to."""
    most = np.minimum(
        before + MAX_GAIN_IN + MAX_GAIN_IN_PER_DAY * days_apart, MAX_DEPTH_IN[element]
    )
    least = before - MAX_LOSS_IN[element]
    if element == "swe":
        loss = MAX_LOSS_IN[element] + MAX_MELT_IN_PER_DAY * (days_apart - 1)
        least = (1 - MAX_MELT_SHARE) * before - loss * np.where(
            day < SPRING_DAY, 1, SPRING_MELT_FACTOR
        )
    return np.asarray((after <= most) & (after >= np.maximum(least, 0)))


def _blank_year(
    record: StationDays, station: int, year: int, steps: Steps, faulty: list[int], screen: Screen
) -> Iterator[Fault]:
    """Blank one station-year from each of its `faulty` steps until the readings come back."""
    depths, back, count = record.depths[:, station, year], -1, 0
    for step in faulty:
        day, before, after = int(steps.day[step]), steps.before[step], steps.after[step]
        if day <= back:
            continue
        days = day + np.flatnonzero(~np.isnan(depths[day:]))
        readings, is_back = depths[days], np.zeros(len(days), dtype=bool)
        change = readings[1:] - readings[:-1]
        is_back[1:] = (change / (before - after) >= 0.5) | (abs(change) > MAX_GAIN_IN)
        if (later := days[is_back]).size:
            days_apart = later - day + steps.days_apart[step]
            is_back[is_back] = _is_possible(
                record.element, before, depths[later], later, days_apart
            )
        wrong = int(is_back.argmax()) or len(days)  # the number of readings until they are back
        rule, cause = _diagnosis(before, after)
        if not screen.applies(rule):
            # Its step back, if it has one, must not pass for a fault.
            back = int(days[wrong]) if wrong < len(days) else day
            continue
        if (count := count + 1) == MAX_FAULTS_IN_YEAR:
            wrong, cause = len(days), f"{cause}, its {count}th fault of the year"
        elif wrong == len(days) and screen.applies("unit_change"):
            # This looks at later days, but only to name a fault that has been found already.
            highest = int(readings.argmax())
            others = record.neighbours[station][record.neighbours[station] >= 0]
            usual = np.fmax.reduce(record.depths[days[highest], others, year], initial=np.nan)
            if readings[highest] > MIN_UNIT_FACTOR * np.maximum(usual, max(before, 1)):
                rule, cause = "unit_change", f"{cause}, and on to {readings[highest]:,.1f}"
        back = int(days[wrong]) if wrong < len(days) else len(depths)
        depths[days[:wrong]] = np.nan
        yield Fault(station, year, day, days[:wrong], back, rule, cause)


def _diagnosis(before: float, after: float) -> tuple[Rule, str]:
    """Name the rule that a step breaks, and describe it."""
    cause = f"{'rose' if after > before else 'fell'} from {before:,.1f} to {after:,.1f} in"
    for factor in UNIT_FACTORS:
        if abs(after - factor * before) < UNIT_TOLERANCE * after:
            return "unit_change", f"{cause}, about {max(factor, 1 / factor):g}-fold"
    return "spike" if after > before else "drop", cause
