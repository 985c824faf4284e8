"""Snow stations' daily snow and precipitation."""

import re
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data.job import JobSpec, Units
from gpuens.data.quality.screen import MAX_PRECIP_IN, MAX_SWE_IN, SWE_DRIFT_IN, Screen
from gpuens.data.station_links import StationChooser
from gpuens.data.tables.column_names import ANY_STATION
from gpuens.data.tables.series import (
    Quantity,
    Series,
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
LIMITS = {
    "swe": (-SWE_DRIFT_IN, MAX_SWE_IN),
    "precip": (0.0, MAX_PRECIP_IN),
}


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
    weights `station_prior`.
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

    daily = _daily_values(by_element, reporting, used, records["year"].to_numpy(), screen)
    if (revised := daily.pop("revised_swe", None)) is not None:
        daily["swe"] = np.where(np.isnan(revised), daily.get("swe", np.nan), revised)
    if "swe" in daily:
        first = (by_element.get("swe") or by_element["revised_swe"])[0]
        screen.snow(f"{first.table.source.path.name}: {first.column}", daily["swe"])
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


def _daily_values(
    by_element: Mapping[str, list[Series]],
    reporting: list[str],
    used: Integers,
    years: Integers,
    screen: Screen,
) -> dict[str, Floats]:
    """Read each element of the `used` stations as (day, station, year), in inches."""
    renumbered = {station: number for number, station in enumerate(used.tolist())}
    stacks, grid_rows = {}, None
    for element, all_series in by_element.items():
        # The elements of a long table share their rows, and so their grid, which is slow to make.
        rows = [(series.table, series.place) for series in all_series]
        if rows != grid_rows:
            (group,) = stack_series(all_series, reporting)
            index = {name: renumbered.get(n, -1) for name, n in group.place_index.items()}
            group = replace(group, place_index=index)
            grid, grid_rows = group.grid(len(used), years), rows
        for series in all_series:
            require_unit(series)
        stacks[element] = replace(group, series=all_series), grid, Screen()

    def filled(element: str) -> Floats:
        stack, grid, own_screen = stacks[element]
        limits = partial(_in_inches, *LIMITS[element.removeprefix("revised_")])
        return stack.filled(grid, own_screen, limits)

    with ThreadPoolExecutor() as threads:  # Arrow and NumPy release the GIL
        daily = dict(zip(stacks, threads.map(filled, stacks), strict=True))
    for _, _, own_screen in stacks.values():
        screen.add(own_screen)
    return daily


def _in_inches(minimum: float, maximum: float, unit: str) -> tuple[float, float, float]:
    return DEPTH[unit], minimum, maximum
