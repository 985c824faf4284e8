"""Snow stations: which ones each site uses, and their daily snow and precipitation."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuens.backends.base import Floats, Integers
from gpuens.data import quality
from gpuens.data.job import Units
from gpuens.data.quality import Screen
from gpuens.data.sites import PLACE_COLUMNS, degrees
from gpuens.data.tables.column_names import ANY_STATION, SITE, STATION
from gpuens.data.tables.grid import Grid
from gpuens.data.tables.identifiers import matched_positions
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
from gpuens.errors import InputError, format_count, format_list

MAX_NEARBY_STATIONS = 150
SEARCH_RADIUS_KM = 100.0
EARTH_RADIUS_KM = 6371.0
STEMS = {
    "revised_swe": ("revised_swe",),  # CDEC's, which stands in for its raw value where it has one
    "swe": ("swe", "wteq", "snow_water_equivalent"),
    "precip": ("precip_accum", "prec", "precipitation_accumulation", "accumulated_precipitation"),
}
NAME_PATTERNS = {"swe": "swe|wteq|snow.?water", "precip": "prec"}  # of a file or a sheet
LIMITS = {
    "swe": (-quality.SWE_DRIFT_IN, quality.MAX_SWE_IN),
    "precip": (0.0, quality.MAX_PRECIP_IN),
}

log = logging.getLogger(__name__)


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
    sites: xr.Dataset,
    screen: Screen,
) -> xr.Dataset:
    """Choose each site's stations, and read their daily records.

    The result has `swe` and `precip` (day, station, year) in inches, and `site_station` (site,
    slot): indices of stations, padded with -1. Stations that were chosen by distance come nearest
    first, with their `station_km`.
    """
    reporting = places_of([series for all_series in by_element.values() for series in all_series])
    distances: list[Floats] = []
    if "site_stations" in tables:
        links = _linked_stations(tables["site_stations"], sites, reporting)
    elif "stations" in tables:
        links, distances = _nearby_stations(tables["stations"], sites, reporting)
    elif len(reporting) <= MAX_NEARBY_STATIONS:
        links = [np.arange(len(reporting))] * sites.sizes["site"]
    else:
        raise InputError(
            f"The job has {len(reporting):,} stations, too many for every site to take them all. "
            "Give 'stations' or 'site_stations'."
        )
    used = np.unique(np.concatenate(links))
    site_station = np.full((len(links), max(map(len, links))), -1)
    for row, linked in zip(site_station, links, strict=True):
        row[: len(linked)] = np.searchsorted(used, linked)
    station_km = np.zeros(site_station.shape)
    for row, km in zip(station_km, distances, strict=False):
        row[: len(km)] = km
    stations = [reporting[index] for index in used]

    records = xr.Dataset({"site_station": (("site", "slot"), site_station)}, {"station": stations})
    records["station_km"] = (("site", "slot"), station_km)
    daily = _daily_values(by_element, reporting, used, sites["year"].to_numpy(), screen)
    if (revised := daily.pop("revised_swe", None)) is not None:
        daily["swe"] = np.where(np.isnan(revised), daily.get("swe", np.nan), revised)
    if "swe" in daily:
        first = (by_element.get("swe") or by_element["revised_swe"])[0]
        screen.snow(f"{first.table.source.path.name}: {first.column}", daily["swe"])
    return records.assign({name: (("day", "station", "year"), v) for name, v in daily.items()})


def stations_within_radius(sites: Floats, stations: Floats) -> tuple[list[Integers], list[Floats]]:
    """List the indices of the stations near each site, nearest first, and their distances in km.

    `sites` and `stations` are each (2, place): latitudes, then longitudes, in degrees.
    """
    stations = _on_unit_sphere(*stations)
    # Straight chords rank as great circles do, and at this range differ by about a metre.
    max_squared_chord = (2 * np.sin(SEARCH_RADIUS_KM / EARTH_RADIUS_KM / 2)) ** 2
    links, distances = [], []
    for site in _on_unit_sphere(*sites).T:
        squared_chord = ((stations - site[:, None]) ** 2).sum(axis=0)
        within = np.flatnonzero(squared_chord <= max_squared_chord)
        links.append(within[np.argsort(squared_chord[within], kind="stable")[:MAX_NEARBY_STATIONS]])
        distances.append(EARTH_RADIUS_KM * np.sqrt(squared_chord[links[-1]]))
    return links, distances


def _on_unit_sphere(latitude: Floats, longitude: Floats) -> Floats:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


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


def _linked_stations(table: Table, sites: xr.Dataset, reporting: list[str]) -> list[Integers]:
    """List each site's stations from a table of pairs, as indices into `reporting`."""
    site_ids, station_column = sites["site"].to_numpy().tolist(), table.require(*STATION)
    site = table.positions(table.require(*SITE), site_ids)
    station = _station_indices(table, station_column, reporting)
    if without_records := sorted(set(table.texts(station_column)[(site >= 0) & (station < 0)])):
        log.warning(
            f"{table.path}: no daily records for {format_count(len(without_records), 'station')}: "
            f"{format_list(without_records, 5)}."
        )
    pairs = np.unique(np.stack([site, station], axis=1)[(site >= 0) & (station >= 0)], axis=0)
    return np.split(pairs[:, 1], np.searchsorted(pairs[:, 0], np.arange(1, len(site_ids))))


def _nearby_stations(
    table: Table, sites: xr.Dataset, reporting: list[str]
) -> tuple[list[Integers], list[Floats]]:
    """List each site's stations and their km, from a table of the stations' positions."""
    if not all(name in sites for name in PLACE_COLUMNS):
        raise InputError(
            f"{table}: to find their stations by distance, the job's 'sites' need 'latitude' and "
            "'longitude'."
        )
    position = _station_indices(table, table.require(*ANY_STATION), reporting)
    if (position < 0).all():
        raise InputError(
            f"{table.path}: none of these stations has daily records, whose IDs look like "
            f"'{reporting[0]}'."
        )
    grid = Grid(table, (position,), (len(reporting),))
    stations = [degrees(table, grid, name) for name in PLACE_COLUMNS]
    return stations_within_radius(
        np.array([sites[name] for name in PLACE_COLUMNS]), np.array(stations)
    )


def _station_indices(table: Table, column: str, reporting: list[str]) -> NDArray[np.int32]:
    """Return the index of each row's station among those `reporting`, or -1."""
    return table.positions(column, matched_positions(table.identifiers(column), reporting))


def _daily_values(
    by_element: Mapping[str, list[Series]],
    reporting: list[str],
    used: Integers,
    years: Integers,
    screen: Screen,
) -> dict[str, Floats]:
    """Read each element of the `used` stations as (day, station, year), in inches."""
    renumbered = np.full(len(reporting), -1, np.int32)
    renumbered[used] = np.arange(len(used))
    daily, grid_rows = {}, None
    for element, all_series in by_element.items():
        # The elements of a long table share their rows, and so their grid, which is slow to make.
        rows = [(series.table, series.place) for series in all_series]
        if rows != grid_rows:
            (group,) = stack_series(all_series, reporting)
            group = replace(group, position=renumbered[group.position])
            grid, grid_rows = group.grid(len(used), years), rows
        for series in all_series:
            require_unit(series)
        limits = LIMITS[element.removeprefix("revised_")]
        values = replace(group, series=all_series).values(
            screen, partial(_in_inches, *limits), grid.inside
        )
        daily[element] = grid.fill(all_series[0].column, values)
    return daily


def _in_inches(minimum: float, maximum: float, unit: str) -> tuple[float, float, float]:
    return DEPTH[unit], minimum, maximum
