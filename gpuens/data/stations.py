"""Which stations each site takes, and their daily snow and precipitation."""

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
LIMITS = {
    "swe": (-quality.SWE_DRIFT_IN, quality.MAX_SWE_IN),
    "precip": (0.0, quality.MAX_PRECIP_IN),
}

log = logging.getLogger(__name__)


def station_series(tables: Sequence[Table], units: Units) -> dict[str, list[Series]]:
    """A table with a column for each station holds the element that its file is named for."""
    found: dict[str, list[Series]] = {element: [] for element in STEMS}
    for table in tables:
        before, name = sum(map(len, found.values())), table.settings.get("column", table.path.stem)
        quantities = {
            element: Quantity(key, stems, tuple(DEPTH), getattr(units, key), ANY_STATION)
            for element, stems in STEMS.items()
            for key in [element.removeprefix("revised_")]
        }
        if "column" not in table.settings:
            for element, quantity in quantities.items():
                found[element] += find_series(table, quantity, may_be_wide=False)
        if sum(map(len, found.values())) == before:
            element = _element_named(f"{name} {table.sheet or ''}", table)
            found[element] += find_series(table, quantities[element])
    return {
        element: [replace(series, is_daily=True) for series in listed]
        for element, listed in found.items()
        if listed
    }


def _element_named(name: str, table: Table) -> str:
    named = [
        e
        for e, word in (("swe", "swe|wteq|snow.?water"), ("precip", "prec"))
        if re.search(word, name.lower())
    ]
    if len(named) != 1:
        raise InputError(
            f"{table}: no column 'swe_in' or 'precip_accum_in' (or the same in mm). It has: "
            f"{format_list(table.headers)}. With a column for each station, put swe or precip in "
            "the file's name."
        )
    return named[0]


def station_records(
    found: Mapping[str, list[Series]],
    tables: Mapping[str, Table],
    sites: xr.Dataset,
    screen: Screen,
) -> xr.Dataset:
    """`swe` and `precip` (day, station, year) in inches, and `site_station` (site, slot).

    Stations that were found by distance are listed nearest first, with their `station_km`.
    """
    reporting = places_of([series for listed in found.values() for series in listed])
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
    daily = _daily_values(found, reporting, used, sites["year"].to_numpy(), screen)
    if (revised := daily.pop("revised_swe", None)) is not None:
        daily["swe"] = np.where(np.isnan(revised), daily.get("swe", np.nan), revised)
    if "swe" in daily:
        first = (found.get("swe") or found["revised_swe"])[0]
        screen.snow(f"{first.table.source.path.name}: {first.column}", daily["swe"])
    return records.assign({name: (("day", "station", "year"), v) for name, v in daily.items()})


def _daily_values(
    found: Mapping[str, list[Series]],
    reporting: list[str],
    used: Integers,
    years: Integers,
    screen: Screen,
) -> dict[str, Floats]:
    renumbered = np.full(len(reporting), -1, np.int32)
    renumbered[used] = np.arange(len(used))
    daily, rows_before = {}, None
    for element, listed in found.items():
        # The elements of a long table share their rows, which are slow to place.
        if (rows := [(series.table, series.place) for series in listed]) != rows_before:
            (group,) = stack_series(listed, reporting)
            group = replace(group, position=renumbered[group.position])
            grid, rows_before = group.grid(len(used), years), rows
        for series in listed:
            require_unit(series)
        limits = LIMITS[element.removeprefix("revised_")]
        values = replace(group, series=listed).values(
            screen, partial(_in_inches, *limits), grid.inside
        )
        daily[element] = grid.fill(listed[0].column, values)
    return daily


def _in_inches(least: float, most: float, unit: str) -> tuple[float, float, float]:
    return DEPTH[unit], least, most


def _among_reporting(table: Table, column: str, reporting: list[str]) -> NDArray[np.int32]:
    return table.positions(column, matched_positions(table.identifiers(column), reporting))


def _linked_stations(table: Table, sites: xr.Dataset, reporting: list[str]) -> list[Integers]:
    site_ids, station_column = sites["site"].to_numpy().tolist(), table.require(*STATION)
    site = table.positions(table.require(*SITE), site_ids)
    station = _among_reporting(table, station_column, reporting)
    if silent := sorted(set(table.texts(station_column)[(site >= 0) & (station < 0)])):
        log.warning(
            f"{table.path}: no daily records for {format_count(len(silent), 'station')}: "
            f"{format_list(silent, 5)}."
        )
    pairs = np.unique(np.stack([site, station], axis=1)[(site >= 0) & (station >= 0)], axis=0)
    return np.split(pairs[:, 1], np.searchsorted(pairs[:, 0], np.arange(1, len(site_ids))))


def _nearby_stations(
    table: Table, sites: xr.Dataset, reporting: list[str]
) -> tuple[list[Integers], list[Floats]]:
    if not all(name in sites for name in PLACE_COLUMNS):
        raise InputError(
            f"{table}: to find their stations by distance, the job's 'sites' need 'latitude' and "
            "'longitude'."
        )
    position = _among_reporting(table, table.require(*ANY_STATION), reporting)
    if (position < 0).all():
        raise InputError(
            f"{table.path}: none of these stations has daily records, whose IDs look like "
            f"'{reporting[0]}'."
        )
    grid = Grid(table, (position,), (len(reporting),))
    stations = [degrees(table, grid, name) for name in PLACE_COLUMNS]
    return stations_within_reach(
        np.array([sites[name] for name in PLACE_COLUMNS]), np.array(stations)
    )


def stations_within_reach(sites: Floats, stations: Floats) -> tuple[list[Integers], list[Floats]]:
    """Of (latitude and longitude, place): each site's stations, nearest first, and their km."""
    stations = _on_unit_sphere(*stations)
    reach2 = (2 * np.sin(SEARCH_RADIUS_KM / EARTH_RADIUS_KM / 2)) ** 2
    links, distances = [], []
    for site in _on_unit_sphere(*sites).T:
        chord2 = ((stations - site[:, None]) ** 2).sum(axis=0)
        within = np.flatnonzero(chord2 <= reach2)
        links.append(within[np.argsort(chord2[within], kind="stable")[:MAX_NEARBY_STATIONS]])
        distances.append(EARTH_RADIUS_KM * np.sqrt(chord2[links[-1]]))
    return links, distances


def _on_unit_sphere(latitude: Floats, longitude: Floats) -> Floats:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
