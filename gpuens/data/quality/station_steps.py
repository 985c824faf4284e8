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
MAX_FAULTS_IN_YEAR = 5
UNIT_FACTORS = (25.4, 10, 2.54, 1 / 10, 1 / 25.4)
UNIT_TOLERANCE = 0.05


@dataclass(frozen=True)
class Steps:
    """Large changes from one reading to the next. Each array has an entry for each change."""

    day: Integers
    station: Integers
    year: Integers
    before: Floats
    after: Floats
    days_apart: Integers


def screen_steps(record: StationDays, screen: Screen) -> list[Fault]:
    """Blank the readings from each sudden fault until they step back, and list those faults."""
    steps = _large_steps(record)
    is_fault = _is_too_large(record, steps)
    faults = []
    order = np.lexsort((steps.day, steps.year, steps.station))
    for (station, year), of_year in groupby(
        order[is_fault[order]].tolist(), lambda n: (steps.station[n], steps.year[n])
    ):
        faults += _blank_year(record, int(station), int(year), steps, list(of_year), screen)
    return faults


def _large_steps(record: StationDays) -> Steps:
    """Find the changes that may be faults. A year starts from zero."""
    depths = record.depths.reshape(len(record.depths), -1)
    latest, found = np.zeros(depths.shape[1]), []
    change, is_large = np.empty_like(latest), np.empty(len(latest), dtype=bool)
    # Halfway between the limits of a gain and of a loss, so that one comparison tests both.
    middle = (FREE_GAIN_IN - MAX_LOSS_IN[record.element]) / 2
    for day, today in enumerate(depths):
        np.subtract(today, latest, out=change)
        change -= middle
        np.greater(np.abs(change, out=change), FREE_GAIN_IN - middle, out=is_large)
        cells = np.flatnonzero(is_large)
        found.append((np.full(len(cells), day), cells, latest[cells], today[cells]))
        np.copyto(latest, today, where=today == today)
    day, cell, before, after = map(np.concatenate, zip(*found, strict=True))
    days_apart, searching = np.ones(len(day), dtype=np.int64), np.arange(len(day))
    while len(searching):
        earlier = day[searching] - days_apart[searching]
        searching = searching[(earlier >= 0) & np.isnan(depths[earlier, cell[searching]])]
        days_apart[searching] += 1
    return Steps(day, *np.divmod(cell, record.depths.shape[2]), before, after, days_apart)


def _is_too_large(record: StationDays, steps: Steps) -> Booleans:
    """Flag the steps that no weather could cause, or that the neighbours did not share."""
    gain = steps.after - steps.before
    neighbours, first = record.neighbours[steps.station], steps.day - steps.days_apart
    gains = record.around(steps.day, neighbours, steps.year) - np.where(
        first[:, None] < STORM_DAYS, 0, record.around(first - STORM_DAYS, neighbours, steps.year)
    )
    count = (~np.isnan(gains)).sum(axis=1)
    # The second largest, in case one of them is faulty too.
    shared = np.sort(np.fmax(gains, 0), axis=1)[:, -2:].min(axis=1, initial=np.inf)
    believed = FREE_GAIN_IN + TIMES_NEIGHBOURS_GAIN * shared + FREE_GAIN_SHARE * steps.before
    is_alone = (count >= MIN_NEIGHBOURS) & (gain > believed) & (steps.days_apart <= STORM_DAYS)
    is_possible = _is_possible(
        record.element, steps.before, steps.after, steps.day, steps.days_apart
    )
    return is_alone | ~is_possible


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
        readings = depths[days]
        step_back = np.diff(readings, prepend=after)
        is_back = (step_back / (before - after) >= 0.5) | (abs(step_back) > MAX_GAIN_IN)
        is_back &= _is_possible(
            record.element, before, readings, days, days - day + steps.days_apart[step]
        )
        rule, cause = _diagnosis(before, after)
        if not screen.applies(rule):
            back = int(days[is_back.argmax()])  # or the step back would pass for a fault
            continue
        if (count := count + 1) == MAX_FAULTS_IN_YEAR:
            is_back[:], cause = False, f"{cause}, its {count}th fault of the year"
        elif not is_back.any() and screen.applies("unit_change"):
            # This looks at later days, but only to name a fault that has been found already.
            highest = int(readings.argmax())
            others = record.neighbours[station][record.neighbours[station] >= 0]
            usual = np.fmax.reduce(record.depths[days[highest], others, year], initial=np.nan)
            if readings[highest] > MIN_UNIT_FACTOR * np.maximum(usual, max(before, 1)):
                rule, cause = "unit_change", f"{cause}, and on to {readings[highest]:,.1f}"
        blanked = days[: is_back.argmax()] if is_back.any() else days
        back = int(days[is_back.argmax()]) if is_back.any() else len(depths)
        depths[blanked] = np.nan
        yield Fault(station, year, day, blanked, back, rule, cause)


def _diagnosis(before: float, after: float) -> tuple[Rule, str]:
    """Name the rule that a step breaks, and describe it."""
    cause = f"{'rose' if after > before else 'fell'} from {before:,.1f} to {after:,.1f} in"
    for factor in UNIT_FACTORS:
        if abs(after - factor * before) < UNIT_TOLERANCE * after:
            return "unit_change", f"{cause}, about {max(factor, 1 / factor):g}-fold"
    return "spike" if after > before else "drop", cause
