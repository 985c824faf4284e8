"""Quality control of snow and precipitation stations: run the checks, and report the faults."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.backends.kernels import kernel
from gpuens.backends.select import host_backend
from gpuens.data.calendar import first_of_month
from gpuens.data.quality.flags import Flag
from gpuens.data.quality.screen import Screen
from gpuens.data.quality.station_days import (
    MAX_DEPTH_IN,
    MAX_DRIFT_IN,
    REJECTED,
    Fault,
    StationDays,
)
from gpuens.data.quality.station_levels import screen_levels
from gpuens.data.quality.station_steps import FREE_GAIN_IN, MAX_LOSS_IN, screen_steps

CELLS_IN_BLOCK = 2048


@dataclass(frozen=True)
class Marks:
    """The readings that need a closer look, and each year's last. A cell is a station-year."""

    is_odd: Annotated[Booleans, "day cell"]
    latest: Annotated[Floats, "cell"]


def with_their_neighbours(stations: Integers, neighbours: Integers) -> Integers:
    """List the stations that must be read to check some: their neighbours, and theirs in turn."""
    for _ in range(2):
        stations = np.union1d(stations, neighbours[stations])
        stations = stations[stations >= 0]
    return stations


def screen_stations(
    record: StationDays, column: str, is_used: Booleans, screen: Screen
) -> list[Fault]:
    """Blank a record's impossible values, and list its faults.

    Only the station-years that are flagged by `is_used` (station, year) are counted and listed.
    """
    element, depths = record.element, record.depths.reshape(-1)
    marks = mark_readings(
        host_backend(),
        record.depths.reshape(-1, is_used.size),
        FREE_GAIN_IN,
        MAX_LOSS_IN[element],
        MAX_DEPTH_IN[element],
        math.ceil(is_used.size / CELLS_IN_BLOCK),
    )
    odd = np.flatnonzero(marks.is_odd)
    drifts = odd[(depths[odd] < 0) & (depths[odd] >= -MAX_DRIFT_IN[element])]
    depths[drifts] = 0.0
    impossible = odd[(depths[odd] < 0) | (depths[odd] > MAX_DEPTH_IN[element])]
    for reason, cells in ("impossible values", impossible), ("small negatives set to zero", drifts):
        screen.count(column, reason, is_used.take(cells % is_used.size).sum())

    has_readings = ~np.isnan(marks.latest).reshape(is_used.shape)
    faults = screen_steps(record, odd, has_readings, screen)
    depths[impossible] = np.nan  # only now, so that the steps to them are named
    faults += screen_levels(record, has_readings, screen)
    return [fault for fault in faults if is_used[fault.station, fault.year]]


@kernel("station_checks.hpp", items="block")
def mark_readings(
    depths: Annotated[Floats, "day cell"],
    max_gain: float,
    max_loss: float,
    max_depth: float,
    block: int,
) -> Marks:
    """Mark the few readings that are out of range, or far from the one before or else from zero."""
    is_odd, latest = (depths < 0) | (depths > max_depth), np.full(depths.shape[1], np.nan)
    for today, marks in zip(depths, is_odd, strict=True):
        gain = today - np.where(np.isnan(latest), 0, latest)
        marks |= (gain > max_gain) | (gain < -max_loss)
        np.copyto(latest, today, where=~np.isnan(today))
    return Marks(is_odd, latest)


def reject(daily: Mapping[str, Floats], element: str, fault: Fault) -> None:
    """Mark all of a station's readings while one of its sensors is faulty.

    The two share a logger, a battery and a unit, and a forecast loses little by doing without both.
    `daily` has each element as (day, station, year).
    """
    daily[element][fault.days, fault.station, fault.year] = REJECTED
    for depths in daily.values():
        readings = depths[fault.days[0] : fault.end, fault.station, fault.year]
        readings[~np.isnan(readings)] = REJECTED


def flag_of(fault: Fault, element: str, station: str, year: int) -> Flag:
    """Describe a fault by its station's ID and its dates."""
    days = np.array([fault.first_day, fault.days[0], fault.days[-1]])
    first, found, last = map(str, first_of_month(year, 0) + days)
    return Flag(
        station=station,
        input=element,
        year=year,
        date=first,
        last_date=None if last == first else last,
        found=None if found == first else found,
        rule=fault.rule,
        cause=fault.cause,
    )
