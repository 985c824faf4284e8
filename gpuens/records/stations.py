"""Which stations each site takes, and their daily snow and precipitation."""

import logging
from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuens import water_year
from gpuens.errors import InputError, counted, listing
from gpuens.job.schema import Units
from gpuens.records import screening
from gpuens.records.grids import Grid
from gpuens.records.screening import Screen
from gpuens.records.sites import PLACE_COLUMNS, degrees
from gpuens.records.table import SITE, STATION, Table
from gpuens.records.units import DEPTH, find_quantity

MOST_NEARBY_STATIONS = 150
SEARCH_RADIUS_KM = 100.0
EARTH_RADIUS_KM = 6371.0
ELEMENTS = {
    "swe": (("swe", "wteq"), -screening.SWE_DRIFT_IN, screening.LARGEST_SWE_IN),
    "precip": (("precip_accum", "prec"), 0.0, screening.LARGEST_PRECIP_IN),
}

log = logging.getLogger(__name__)


def station_records(
    tables: Mapping[str, Table], sites: xr.Dataset, units: Units, screen: Screen
) -> xr.Dataset:
    """`swe` and `precip` (day, station, year) in inches, and `site_station` (site, slot).

    Stations that were found by distance are listed nearest first, with their `station_km`.
    """
    daily, years = tables["station_daily"], sites["year"].to_numpy()
    station_column = daily.require(*STATION)
    reporting = daily.identifiers(station_column)
    distances: list[NDArray[np.float64]]
    if "site_stations" in tables:
        links, distances = _linked_stations(tables["site_stations"], sites, reporting), []
    else:
        links, distances = _nearby_stations(tables["stations"], tables["sites"], sites, reporting)
    used = np.unique(np.concatenate(links))
    site_station = np.full((len(links), max(map(len, links))), -1)
    for row, linked in zip(site_station, links, strict=True):
        row[: len(linked)] = np.searchsorted(used, linked)
    station_km = np.zeros(site_station.shape)
    for row, km in zip(station_km, distances, strict=False):
        row[: len(km)] = km
    stations = [reporting[index] for index in used]

    grid = daily_grid(daily, daily.positions(station_column, stations), len(stations), years)
    records = xr.Dataset({"site_station": (("site", "slot"), site_station)}, {"station": stations})
    records["station_km"] = (("site", "slot"), station_km)
    for element, (stems, least, most) in ELEMENTS.items():
        if quantity := find_quantity(daily, stems, DEPTH, getattr(units, element), element):
            column, factor = quantity.column, DEPTH[quantity.unit]
            values = grid.fill(
                column, screen.values(daily, column, factor, least, most, grid.inside)
            )
            if element == "swe":
                screen.snow(daily, column, values)
            records[element] = (("day", "station", "year"), values)
    if not any(element in records for element in ELEMENTS):
        raise InputError(
            f"{daily.path}: no column 'swe_in' or 'precip_accum_in' (or the same in mm). "
            f"It has: {listing(daily.headers)}."
        )
    return records


def daily_grid(
    table: Table, position: NDArray[np.int32], places: int, years: NDArray[np.int64]
) -> Grid:
    """(day of the water year, place, year)."""
    dates = table.dates(table.require("date", "datetime")).astype(np.int64)
    # Millions of rows share a few thousand dates, so convert the calendar and look them up.
    first, last = water_year.first_of_month([years[0], years[-1] + 1], 0)
    year, day = water_year.year_and_day(np.arange(first - 1, last + 1))
    dates -= first.astype(np.int64) - 1
    row_day, row_year = (
        values.astype(np.int16).take(dates, mode="clip") for values in (day, year - years[0])
    )
    indices = (row_day, position, row_year)
    return Grid(table, indices, (water_year.DAYS, places, len(years)))


def _linked_stations(
    table: Table, sites: xr.Dataset, reporting: list[str]
) -> list[NDArray[np.int64]]:
    site_ids, station_column = sites["site"].to_numpy().tolist(), table.require(*STATION)
    site = table.positions(table.require(*SITE), site_ids)
    station = table.positions(station_column, reporting)
    if silent := sorted(set(table.texts(station_column)[(site >= 0) & (station < 0)])):
        log.warning(
            f"{table.path}: no daily records for {counted(len(silent), 'station')}: "
            f"{listing(silent, 5)}."
        )
    pairs = np.unique(np.stack([site, station], axis=1)[(site >= 0) & (station >= 0)], axis=0)
    return np.split(pairs[:, 1], np.searchsorted(pairs[:, 0], np.arange(1, len(site_ids))))


def _nearby_stations(
    table: Table, site_table: Table, sites: xr.Dataset, reporting: list[str]
) -> tuple[list[NDArray[np.int64]], list[NDArray[np.float64]]]:
    if not all(name in sites for name in PLACE_COLUMNS):
        raise InputError(
            f"{site_table.path}: with no 'site_stations' in the job, sites need 'latitude' and "
            "'longitude' to find their stations."
        )
    position = table.positions(table.require(*STATION), reporting)
    if (position < 0).all():
        raise InputError(
            f"{table.path}: none of these stations has daily records, whose IDs look like "
            f"'{reporting[0]}'."
        )
    grid = Grid(table, (position,), (len(reporting),))
    stations = _on_unit_sphere(*(degrees(table, grid, name) for name in PLACE_COLUMNS))
    reach2 = (2 * np.sin(SEARCH_RADIUS_KM / EARTH_RADIUS_KM / 2)) ** 2
    links, distances = [], []
    for site in _on_unit_sphere(*(sites[name].to_numpy() for name in PLACE_COLUMNS)).T:
        chord2 = ((stations - site[:, None]) ** 2).sum(axis=0)
        within = np.flatnonzero(chord2 <= reach2)
        links.append(within[np.argsort(chord2[within], kind="stable")[:MOST_NEARBY_STATIONS]])
        distances.append(EARTH_RADIUS_KM * np.sqrt(chord2[links[-1]]))
    return links, distances


def _on_unit_sphere(
    latitude: NDArray[np.float64], longitude: NDArray[np.float64]
) -> NDArray[np.float64]:
    north, east = np.radians(latitude), np.radians(longitude)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
