"""Snow stations' snow and precipitation, whether they are read daily or surveyed."""

import math
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data import surveys
from gpuens.data.job import JobSpec
from gpuens.data.quality.screen import MAX_NUMBER, Screen
from gpuens.data.quality.station_days import Fault, StationDays
from gpuens.data.quality.stations import flag_of, reject, screen_stations, with_their_neighbours
from gpuens.data.station_conventions import to_snotel_conventions, warn_of_late_surveys
from gpuens.data.station_links import StationChooser
from gpuens.data.tables.grid import Grid
from gpuens.data.tables.series import (
    Series,
    StackedSeries,
    places_of,
    require_unit,
    stack_series,
)
from gpuens.data.tables.table import Table
from gpuens.data.units import DEPTH

FIRST_SENSOR_YEAR = 1950  # a date before this is no part of a station's history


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

    If some stations are surveyed, `held swe` flags the days that are filled from a survey, and
    `off season swe` (day, station) those that usually have none. The same goes for `precip`.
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
    axes = "day", "station", "year"
    records.update({name: (axes[: values.ndim], values) for name, values in daily.items()})
    if "held swe" in daily:
        warn_of_late_surveys(records, job.issues)


def _checked_values(
    by_element: Mapping[str, list[Series]],
    reporting: list[str],
    used: Integers,
    neighbours: Integers,
    years: Integers,
    screen: Screen,
) -> dict[str, Floats | Booleans]:
    """Read `swe` and `precip` at the `used` stations, less their faults, as (day, station, year).

    The checks also read those stations' neighbours and earlier years. So they do not depend on
    which other sites and years the job forecasts.
    """
    read = with_their_neighbours(used, neighbours)
    position = np.full(len(reporting) + 1, -1)  # the last is that of neighbour -1
    position[read] = np.arange(len(read))
    stacks = _stacks(by_element, reporting, read, years)

    ids, of_surveys = [reporting[station] for station in read], dict[str, Booleans]()

    def checked(element: str, own_screen: Screen) -> tuple[Floats, list[Fault], Booleans]:
        sources = [stacks[name] for name in (element, f"revised_{element}") if name in stacks]
        depths = reduce(
            _revised, [stack.filled(grid, own_screen, _in_inches) for stack, grid in sources]
        )
        earlier = depths.shape[2] - len(years)
        all_years = np.arange(years[0] - earlier, years[-1] + 1)
        all_series = [series for stack, _ in sources for series in stack.series]
        is_survey = to_snotel_conventions(element, depths, all_years, all_series, ids)
        if is_survey[position[used], earlier:].any():
            is_off_season = surveys.off_season(depths, is_survey, all_years)
            of_surveys[f"off season {element}"] = is_off_season[:, position[used]]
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
        narrowed = _narrowed(depths, position[used], len(years))
        return narrowed, faults, is_survey[position[used], earlier:]

    screens = {name.removeprefix("revised_"): Screen(screen.skipped) for name in stacks}
    with ThreadPoolExecutor() as threads:  # Arrow and NumPy release the GIL
        results = dict(zip(screens, threads.map(checked, screens, screens.values()), strict=True))
    daily = {element: depths for element, (depths, *_) in results.items()}
    for element, (_, faults, _) in results.items():
        screen.add(screens[element])
        for fault in faults:
            reject(daily, element, fault)
            station, year = reporting[used[fault.station]], int(years[fault.year])
            screen.flags.append(flag_of(fault, element, station, year))
    for element, (depths, _, is_survey) in results.items():
        if is_survey.any():
            of_surveys[f"held {element}"] = surveys.hold(depths, is_survey, years)
    return {**daily, **dict(sorted(of_surveys.items()))}


def _stacks(
    by_element: Mapping[str, list[Series]], reporting: list[str], read: Integers, years: Integers
) -> dict[str, tuple[StackedSeries, Grid]]:
    """Stack each element's series, and lay out their rows from the first year that they have."""
    renumbered = {station: number for number, station in enumerate(read.tolist())}
    stacks, grid_rows = {}, None
    for element, all_series in by_element.items():
        # The elements of a long table share their rows, and so their grid, which is slow to make.
        rows = [(series.table, series.place) for series in all_series]
        has_own_days = any(series.days is not None for series in all_series)
        if rows != grid_rows or has_own_days:
            (group,) = stack_series(all_series, reporting)
            index = {name: renumbered.get(n, -1) for name, n in group.place_index.items()}
            group = replace(group, place_index=index)
            grid = group.grid(len(read), years, since=FIRST_SENSOR_YEAR)
            grid_rows = None if has_own_days else rows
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
    """Keep some stations' last years. Neither `depths` nor any view of it may be used afterwards.

    They are moved to the start of its memory, and the rest is freed. A copy would be slower, and
    would raise the run's peak memory.
    """
    shape = len(depths), len(stations), last_years
    if shape == depths.shape:
        return depths
    owner = depths if depths.base is None else depths.base
    narrowed = owner.reshape(-1)[: math.prod(shape)].reshape(shape)
    for day in range(len(depths)):
        narrowed[day] = depths[day, stations, -last_years:]
    owner.resize(shape, refcheck=False)
    return np.asarray(owner)
