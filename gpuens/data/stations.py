"""Snow stations' daily snow and precipitation."""

import math
import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data.job import JobSpec, Units
from gpuens.data.quality.screen import MAX_NUMBER, Screen
from gpuens.data.quality.station_days import Fault, StationDays
from gpuens.data.quality.stations import flag_of, reject, screen_stations, with_their_neighbours
from gpuens.data.station_links import StationChooser
from gpuens.data.tables.column_names import ANY_STATION
from gpuens.data.tables.grid import Grid
from gpuens.data.tables.series import (
    Quantity,
    Series,
    StackedSeries,
    find_series,
    places_of,
    require_unit,
    stack_series,
)
from gpuens.data.tables.table import Table
from gpuens.data.units import DEPTH
from gpuens.errors import InputError, format_list

STEMS = {
    "revised_swe": ("revised_swe",),  # CDEC's, which stands in for its raw value where it has one
    "swe": ("swe", "wteq", "snow_water_equivalent"),
    "precip": ("precip_accum", "prec", "precipitation_accumulation", "accumulated_precipitation"),
}
NAME_PATTERNS = {"swe": "swe|wteq|snow.?water", "precip": "prec"}  # of a file or a sheet
FIRST_SENSOR_YEAR = 1950  # a date before this is no part of a station's history


def station_series(tables: Sequence[Table], units: Units) -> dict[str, list[Series]]:
    """Find the daily series of each element among `STEMS` that the tables have.

    A table with a column for each station holds the element that its file is named for.
    """
    quantities = {}
    for element, stems in STEMS.items():
        key = element.removeprefix("revised_")
        quantities[element] = Quantity(key, stems, tuple(DEPTH), getattr(units, key), ANY_STATION)
    by_element: dict[str, list[Series]] = {element: [] for element in STEMS}
    for table in tables:
        in_table = {}
        if "column" not in table.settings:
            for element, quantity in quantities.items():
                in_table[element] = find_series(table, quantity, may_be_wide=False)
        if not any(in_table.values()):
            element = _element_from_name(table)
            in_table[element] = find_series(table, quantities[element])
        for element, all_series in in_table.items():
            by_element[element] += [replace(series, is_daily=True) for series in all_series]
    return {element: all_series for element, all_series in by_element.items() if all_series}


def station_records(
    by_element: Mapping[str, list[Series]],
    tables: Mapping[str, Table],
    job: JobSpec,
    records: xr.Dataset,
    region: xr.Dataset | None,
    screen: Screen,
) -> None:
    """Choose the stations of the job's sites and the region's, and add their daily records.

    `records` gains `swe` and `precip` (day, station, year) in inches. It and `region` each gain
    `site_station` (site, slot), which holds indices of stations padded with -1, and the stations'
    weights `station_prior`. The readings of a station while it is faulty are `REJECTED`.
    """
    reporting = places_of([series for all_series in by_element.values() for series in all_series])
    chooser = StationChooser(job, tables, reporting)
    linked = [(records, chooser.for_job(records))]
    if region is not None:
        linked.append((region, chooser.for_region(region)))
    used = np.unique(np.concatenate([links.station[links.station >= 0] for _, links in linked]))
    for sites, links in linked:
        renumbered = np.where(links.station >= 0, np.searchsorted(used, links.station), -1)
        sites["site_station"] = (("site", "slot"), renumbered)
        sites["station_prior"] = (("site", "slot"), links.prior)

    years, neighbours = records["year"].to_numpy(), chooser.neighbours()
    daily = _checked_values(by_element, reporting, used, neighbours, years, screen)
    records.coords["station"] = [reporting[index] for index in used]
    records.update({name: (("day", "station", "year"), values) for name, values in daily.items()})


def _element_from_name(table: Table) -> str:
    name = f"{table.settings.get('column', table.path.stem)} {table.sheet or ''}".lower()
    named = [element for element, pattern in NAME_PATTERNS.items() if re.search(pattern, name)]
    if len(named) != 1:
        raise InputError(
            f"{table}: no column 'swe_in' or 'precip_accum_in' (or the same in mm). It has: "
            f"{format_list(table.headers)}. With a column for each station, put swe or precip in "
            "the file's name."
        )
    return named[0]


def _checked_values(
    by_element: Mapping[str, list[Series]],
    reporting: list[str],
    used: Integers,
    neighbours: Integers,
    years: Integers,
    screen: Screen,
) -> dict[str, Floats]:
    """Read `swe` and `precip` at the `used` stations, less their faults, as (day, station, year).

    The checks also read those stations' neighbours and earlier years. So they do not depend on
    which other sites and years the job forecasts.
    """
    read = with_their_neighbours(used, neighbours)
    position = np.full(len(reporting) + 1, -1)  # the last is that of neighbour -1
    position[read] = np.arange(len(read))
    stacks = _stacks(by_element, reporting, read, years)

    def checked(element: str, own_screen: Screen) -> tuple[Floats, list[Fault]]:
        sources = [stacks[name] for name in (element, f"revised_{element}") if name in stacks]
        depths = reduce(
            _revised, [stack.filled(grid, own_screen, _in_inches) for stack, grid in sources]
        )
        earlier = depths.shape[2] - len(years)
        all_years = np.arange(years[0] - earlier, years[-1] + 1)
        record = StationDays(element, depths, all_years, position[neighbours[read]])
        is_used = np.isin(read, used)[:, None] & (all_years >= years[0])
        first = sources[0][0].series[0]
        column = f"{first.table.path.name}: {first.column}"
        faults = [
            fault._replace(
                station=int(used.searchsorted(read[fault.station])), year=fault.year - earlier
            )
            for fault in (screen_stations(record, column, is_used, own_screen) if used.size else ())
        ]
        return _narrowed(depths, position[used], len(years)), faults

    screens = {name.removeprefix("revised_"): Screen(screen.skipped) for name in stacks}
    with ThreadPoolExecutor() as threads:  # Arrow and NumPy release the GIL
        results = dict(zip(screens, threads.map(checked, screens, screens.values()), strict=True))
    daily = {element: depths for element, (depths, _) in results.items()}
    for element, (_, faults) in results.items():
        screen.add(screens[element])
        for fault in faults:
            reject(daily, element, fault)
            station, year = reporting[used[fault.station]], int(years[fault.year])
            screen.flags.append(flag_of(fault, element, station, year))
    return daily


def _stacks(
    by_element: Mapping[str, list[Series]], reporting: list[str], read: Integers, years: Integers
) -> dict[str, tuple[StackedSeries, Grid]]:
    """Stack each element's series, and lay out their rows from the first year that they have."""
    renumbered = {station: number for number, station in enumerate(read.tolist())}
    stacks, grid_rows = {}, None
    for element, all_series in by_element.items():
        # The elements of a long table share their rows, and so their grid, which is slow to make.
        rows = [(series.table, series.place) for series in all_series]
        if rows != grid_rows:
            (group,) = stack_series(all_series, reporting)
            index = {name: renumbered.get(n, -1) for name, n in group.place_index.items()}
            group = replace(group, place_index=index)
            grid, grid_rows = group.grid(len(read), years, since=FIRST_SENSOR_YEAR), rows
        for series in all_series:
            require_unit(series)
        stacks[element] = replace(group, series=all_series), grid
    return stacks


def _in_inches(unit: str) -> tuple[float, float, float]:
    return DEPTH[unit], -MAX_NUMBER, MAX_NUMBER


def _revised(raw: Floats, revised: Floats) -> Floats:
    """Take the revised values where there are any. The two may begin in different years."""
    years = max(raw.shape[2], revised.shape[2])
    raw, revised = (
        np.pad(values, ((0, 0), (0, 0), (years - values.shape[2], 0)), constant_values=np.nan)
        for values in (raw, revised)
    )
    return np.where(np.isnan(revised), raw, revised)


def _narrowed(depths: Floats, stations: Integers, last_years: int) -> Floats:
    """Keep some stations' last years. They overwrite `depths`, which is faster than new memory."""
    shape = len(depths), len(stations), last_years
    narrowed = depths.reshape(-1)[: math.prod(shape)].reshape(shape)
    for day in range(len(depths) if shape != depths.shape else 0):
        narrowed[day] = depths[day, stations, -last_years:]
    return narrowed
