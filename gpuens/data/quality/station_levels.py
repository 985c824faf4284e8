"""Slow faults at snow stations: a depth that is out of line with its neighbours, or its past.

Depths are in inches. They are checked twice a month, against the neighbours' readings up to that
day and against earlier years. Arrays are (year, station, check), or one year's part of that.
"""

import math
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from gpuens.backends.base import Booleans, Float32s, Floats, Int32s, Integers
from gpuens.backends.kernels import kernel
from gpuens.backends.select import host_backend
from gpuens.data.calendar import days_before
from gpuens.data.quality.flags import Rule
from gpuens.data.quality.screen import Screen
from gpuens.data.quality.station_days import (
    MAX_READING_AGE_DAYS,
    MIN_NEIGHBOURS,
    MIN_UNIT_FACTOR,
    Fault,
    StationDays,
)

# The checks are made on the eves of the 1st and the 15th, from 15 October to 1 July.
CHECK_MONTHS = np.repeat([10, 11, 12, 1, 2, 3, 4, 5, 6, 7], 2)[1:-1]
CHECK_DAYS = np.tile([15, 1], 9)
AUTUMN_CHECKS = 3  # before 1 December, when one local storm can be most of a depth
WINTER_CHECKS = 12  # to 1 April. After that, each pillow melts out at its own pace.

MIN_DEPARTURE_IN = {"swe": 4.0, "precip": 3.0}  # less than this is never a fault
MIN_EARLIER_YEARS, MIN_RECORD_YEARS = 3, 8  # to know what is usual, and what is extreme

# Against the neighbours. The offset keeps ratios of small depths near 1.
OFFSET_IN = 4.0
MIN_FACTOR = {"swe": 1.4, "precip": 1.25}
MIN_DEVIATIONS = {"swe": 5.0, "precip": 4.0}
PRIOR_STD, PRIOR_YEARS = 0.15, 2  # since a few years can agree closely by chance
MIN_LEAD = 0.15  # in the logarithm, over the second most extreme neighbour

# Against the station's own record, with and without neighbours to go by.
TIMES_RECORD, TIMES_RECORD_ALONE, RECORD_MARGIN_IN = 4.0, 2.0, 8.0

FLAT_TOLERANCE_IN, MIN_FLAT_DAYS_ALONE = 0.05, 55
MIN_MISSED_IN, MIN_MISSED_SHARE = 2.0, 0.15  # of its depth, for a flat line to be a fault
EMPTY_PILLOW_IN = 2.0  # a bare pillow can read this much all summer


class Failure(NamedTuple):
    """A depth that breaks a rule, and what it was compared with."""

    station: int
    check: int
    rule: Rule
    benchmark: str
    expected: float


def screen_levels(record: StationDays, has_readings: Booleans, screen: Screen) -> list[Fault]:
    """List the first check that each station fails in a year. The fault lasts to its end.

    `has_readings` (station, year) is false where there is no need to look for any.
    """
    days = days_before(record.years[:, None], CHECK_MONTHS, CHECK_DAYS) - 1
    depths = _latest_readings(record, has_readings, days)
    flat_lines = _flat_lines(record, depths, days) if screen.applies("flat_line") else {}
    comparison = _Comparison(record, depths.shape[1:])
    faults: list[Fault] = []
    for year, depth in enumerate(depths):
        found = flat_lines.get(year, {})
        for station, check, rule, benchmark, expected in comparison.failures(depth):
            day = int(days[year, check])
            if screen.applies(rule) and (station not in found or day < found[station].days[0]):
                cause = f"read {depth[station, check]:,.1f} in, where {benchmark} {expected:,.1f}"
                found[station] = _lasting_fault(record, station, year, day, day, rule, cause)
        comparison.add_year(depth, faulty=list(found))
        faults += found.values()
    return faults


def _latest_readings(record: StationDays, has_readings: Booleans, days: Integers) -> Float32s:
    """Take each station's latest recent reading on `days` (year, check), as a forecast would."""
    years = np.arange(len(days))[:, None]
    depths = record.depths[days, :, years].swapaxes(1, 2).astype(np.float32, order="C")
    year, station, check = np.nonzero(np.isnan(depths) & has_readings.T[..., None])
    for age in range(MAX_READING_AGE_DAYS - 1, 0, -1):
        older = record.depths[days[year, check] - age, station, year]
        depths[year, station, check] = np.where(
            np.isnan(older), depths[year, station, check], older
        )
    return depths


def _lasting_fault(
    record: StationDays, station: int, year: int, since: int, found: int, rule: Rule, cause: str
) -> Fault:
    later = found + 1 + np.flatnonzero(~np.isnan(record.depths[found + 1 :, station, year]))
    return Fault(station, year, since, np.append(found, later), len(record.depths), rule, cause)


class _Moments:
    """The mean and the standard deviation of the years so far, at each station and check."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count, self.total, self.squares = np.zeros((3, *shape), np.float32)

    def add(self, values: Float32s) -> None:
        is_present = values == values
        values = np.where(is_present, values, 0)
        self.count += is_present
        self.total += values
        self.squares += values * values

    def mean(self) -> Float32s:
        """Return the means, or NaN where the years are too few."""
        return np.asarray(self.total / np.where(self.count < MIN_EARLIER_YEARS, np.nan, self.count))

    def widened_std(self, at: tuple[Integers, ...]) -> Float32s:
        """Estimate some standard deviations, and widen those that rest on few years."""
        count, total = self.count[at], self.total[at]
        squares = self.squares[at] - total * total / count + PRIOR_YEARS * PRIOR_STD**2
        return np.asarray(np.sqrt(squares / (count - 1 + PRIOR_YEARS)) * (1 + 3 / count))


class _Comparison:
    """Compares a year's depths with what the earlier years lead one to expect.

    In logarithms, a station's *anomaly* is its depth less its mean. Its depth less its neighbours'
    median anomaly is much the same in wet years and dry, so that is the value that is tested.
    """

    def __init__(self, record: StationDays, shape: tuple[int, ...]) -> None:
        self.element, self.neighbours = record.element, record.neighbours
        self.backend, self.departure = host_backend(), MIN_DEPARTURE_IN[self.element]
        self.checks = WINTER_CHECKS if self.element == "swe" else shape[1]  # against neighbours
        self.highest, self.lowest = np.full((2, *shape), np.nan, np.float32)
        self.sound_years = np.zeros(shape, np.int16)
        self.log, self.relative, self.expected = np.empty((3, shape[0], self.checks), np.float32)
        self.logs, self.relatives = _Moments(self.log.shape), _Moments(self.log.shape)

    def failures(self, depth: Float32s) -> Iterator[Failure]:
        """Test the next year's depths. Of two failures on one day, the first is reported."""
        yield from self._against_neighbours(depth[:, : self.checks])
        yield from self._against_record(depth)

    def _against_neighbours(self, depth: Float32s) -> Iterator[Failure]:
        self.log = np.log(np.maximum(depth, 0) + OFFSET_IN)
        anomaly = self.log - self.logs.mean()
        regional = median_of_neighbours(self.backend, anomaly, self.neighbours).astype(np.float32)
        self.relative, usual = self.log - regional, self.relatives.mean()
        self.expected = np.exp(usual + regional) - OFFSET_IN
        distance = abs(self.relative - usual)
        at = np.nonzero(
            (distance > math.log(MIN_FACTOR[self.element]))
            & (abs(depth - self.expected) > self.departure)
        )
        is_far = distance[at] > MIN_DEVIATIONS[self.element] * self.relatives.widened_std(at)
        for station, check in zip(*(axis[is_far].tolist() for axis in at), strict=True):
            own, expected = depth[station, check], self.expected[station, check]
            if check < AUTUMN_CHECKS and abs(own - expected) <= 2 * self.departure:
                continue
            # A warm winter melts a low pillow, and spares those above it.
            so_far = depth[station, : check + 1]
            has_melted = (so_far < np.fmax.accumulate(so_far) - FLAT_TOLERANCE_IN).any()
            if self.element == "swe" and own < expected and has_melted:
                continue
            # Where the neighbours differ among themselves, as by elevation, it must outdo them too.
            links = self.neighbours[station]
            lead = anomaly[station, check] - anomaly[links[links >= 0], check]
            if np.count_nonzero(np.sign(own - expected) * lead < MIN_LEAD) > 1:
                continue
            is_unit = own > MIN_UNIT_FACTOR * max(expected, self.departure) or (
                self.element == "precip" and 0 < MIN_UNIT_FACTOR * own < expected
            )
            rule: Rule = "unit_change" if is_unit else "neighbours"
            yield Failure(station, check, rule, "its neighbours suggest", max(expected, 0))

    def _against_record(self, depth: Float32s) -> Iterator[Failure]:
        def where(fails: Booleans, rule: Rule, benchmark: str, of: Float32s) -> Iterator[Failure]:
            for station, check in np.argwhere(fails).tolist() if fails.any() else ():
                yield Failure(station, check, rule, benchmark, of[station, check])

        is_known = self.sound_years >= MIN_RECORD_YEARS
        is_alone = np.isnan(self.expected).take(np.arange(depth.shape[1]), axis=1, mode="clip")
        times = np.where(is_alone, np.float32(TIMES_RECORD_ALONE), np.float32(TIMES_RECORD))
        highest = self.highest
        if self.element == "swe":  # the peak, because a late spring can hold any share of it
            highest = np.broadcast_to(np.fmax.reduce(highest, axis=1, keepdims=True), depth.shape)
        is_high = depth > times * highest + RECORD_MARGIN_IN
        yield from where(is_known & is_high, "history", "its record high is", highest)
        if self.element == "precip":
            is_low = is_known & (2 * times * depth < self.lowest - self.departure)
            yield from where(is_low, "history", "its record low for the date is", self.lowest)
            most = np.fmax.accumulate(depth, axis=1)
            yield from where(depth < most - self.departure, "drop", "it had already reached", most)

    def add_year(self, depth: Float32s, faulty: list[int]) -> None:
        """Learn from the year that was just tested, except at its `faulty` stations."""
        # Only a station's own readings go into its mean, so no fault spreads from one to the next.
        self.logs.add(self.log)
        depth = depth.copy()
        depth[faulty] = self.relative[faulty] = np.nan
        self.relatives.add(self.relative)
        self.sound_years += depth == depth
        np.fmax(self.highest, depth, out=self.highest)
        np.fmin(self.lowest, depth, out=self.lowest)


def _flat_lines(
    record: StationDays, depths: Float32s, days: Integers
) -> dict[int, dict[int, Fault]]:
    """Find the depths that stood still when they should have changed, by year and station."""
    padded = np.pad(depths, ((0, 0), (0, 0), (1, 0)))  # each year starts from zero
    is_same = abs(np.diff(padded)) < FLAT_TOLERANCE_IN
    is_empty = (depths < EMPTY_PILLOW_IN) & (record.element == "swe")
    if record.element == "swe":  # an empty pillow is suspect only if it never was on that date
        has_depth = depths == depths
        is_same[..., WINTER_CHECKS:] &= ~is_empty[..., WINTER_CHECKS:]
        years, empty_years = (
            flags.cumsum(axis=0, dtype=np.int16) - flags for flags in (has_depth, is_empty)
        )
        is_same &= ~is_empty | ((years >= MIN_EARLIER_YEARS) & (10 * empty_years <= years))
    year, station, check = np.nonzero(is_same)
    level = depths[year, station, check, None]
    # In `padded`, the run of equal depths goes from `start` to `end`.
    position, end = np.arange(padded.shape[2]), check + 1
    differs = ~(abs(padded[year, station] - level) < FLAT_TOLERANCE_IN) & (position < end[:, None])
    start = np.where(differs, position + 1, 0).max(axis=1, initial=0)
    first_day = np.pad(days, ((0, 0), (1, 0)))[year, start]

    def changes(years: Integers, stations: Integers, runs: Booleans) -> Floats:
        """Give the changes (run, other) at other stations or in other years, over those runs."""
        change = (
            padded[years, stations, end[runs, None]] - padded[years, stations, start[runs, None]]
        )
        change = np.where(is_empty[year, station, check][runs, None], change, abs(change))
        return np.sort(np.where((stations < 0) | (years > year[runs, None]), np.nan, change))

    every_run, missed = np.ones(len(year), bool), np.full((2, len(year)), np.nan)
    missed[0] = _quantile(changes(year[:, None], record.neighbours[station], every_run), 0.25)
    is_long = days[year, check] - first_day >= MIN_FLAT_DAYS_ALONE
    is_long &= np.isnan(missed[0]) | ~is_empty[year, station, check]  # or the winter is just late
    in_years = changes(np.arange(len(depths))[None], station[is_long, None], is_long)
    missed[1, is_long] = _quantile(in_years[:, 1:], 0.1, MIN_RECORD_YEARS)  # the first is its own

    faults: dict[int, dict[int, Fault]] = {}
    is_fault = missed >= np.maximum(MIN_MISSED_IN, MIN_MISSED_SHARE * level[:, 0])
    for run in np.flatnonzero(is_fault.any(axis=0)):
        y, s, day = int(year[run]), int(station[run]), int(days[year[run], check[run]])
        if s in faults.setdefault(y, {}):
            continue
        has_moved = abs(record.depths[: day + 1, s, y] - level[run]) >= FLAT_TOLERANCE_IN
        since = int(np.flatnonzero(has_moved).max(initial=-1)) + 1
        if since <= first_day[run]:
            by_neighbours, by_years = missed[:, run]
            cause = f"stayed at {level[run, 0]:,.1f} in for {day - since} days, " + (
                f"while most of its neighbours changed by {by_neighbours:,.1f} or more"
                if is_fault[0, run]
                else f"over which it nearly always changes by {by_years:,.1f} or more"
            )
            faults[y][s] = _lasting_fault(record, s, y, since, day, "flat_line", cause)
    return faults


@kernel("station_checks.hpp", items="station")
def median_of_neighbours(
    values: Annotated[Floats, "station check"], neighbours: Annotated[Int32s, "station 10"]
) -> Annotated[Floats, "station check"]:
    """Take the median of each station's neighbours, or NaN if under 3 of them have a value."""
    around = np.where(neighbours[..., None] < 0, np.nan, values[neighbours])
    return _quantile(np.sort(around.swapaxes(1, 2)), 0.5)


def _quantile(ascending: Floats, share: float, fewest: int = MIN_NEIGHBOURS) -> Floats:
    """Pick a quantile of each sorted row, which ends with its NaNs. Too few values give NaN."""
    if ascending.shape[-1] < fewest:
        return np.full(ascending.shape[:-1], np.nan)
    count = np.count_nonzero(~np.isnan(ascending), axis=-1)
    rank = share * (count[..., None] - 1)
    low, high = (
        np.take_along_axis(ascending, side(rank).astype(np.intp), -1)
        for side in (np.floor, np.ceil)
    )
    return np.where(count >= fewest, (low + high)[..., 0] / 2, np.nan)
