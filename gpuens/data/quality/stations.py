"""Quality control of snow and precipitation stations: run the checks, and report the faults."""

from collections.abc import Mapping

import numpy as np

from gpuens.backends.base import Booleans, Floats, Integers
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
from gpuens.data.quality.station_steps import screen_steps
from gpuens.data.tables.table import in_blocks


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
    depths = record.depths.reshape(-1)
    is_counted = is_used.reshape(-1)
    beyond = np.concatenate(
        [
            rows.start + np.flatnonzero((block < 0) | (block > MAX_DEPTH_IN[record.element]))
            for rows, block in in_blocks(depths)
        ]
    )
    is_drift = (depths[beyond] < 0) & (depths[beyond] >= -MAX_DRIFT_IN[record.element])
    drifts, impossible = beyond[is_drift], beyond[~is_drift]
    for reason, cells in ("impossible values", impossible), ("small negatives set to zero", drifts):
        screen.count(column, reason, is_counted[cells % is_used.size].sum())

    depths[drifts] = 0.0
    faults = screen_steps(record, screen)  # before the impossible values go, so as to name them
    depths[impossible] = np.nan
    faults += screen_levels(record, screen)
    return [fault for fault in faults if is_used[fault.station, fault.year]]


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
