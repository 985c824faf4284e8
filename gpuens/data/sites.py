"""The table of sites: their IDs, names, positions and seasons."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuens.backends.base import Floats
from gpuens.data.calendar import month_position
from gpuens.data.tables.cells import is_blank
from gpuens.data.tables.column_names import ANY_SITE, SITE
from gpuens.data.tables.grid import Grid
from gpuens.data.tables.table import Table
from gpuens.data.units import METRES_IN_FOOT

PLACE_COLUMNS = {
    "latitude": ("latitude", "lat", "dec_lat_va"),
    "longitude": ("longitude", "lon", "long", "dec_long_va"),
}
FEET = ("elevation_ft", "elevation_feet", "elev_ft")
METRES = ("elevation_m", "elev_m")
LINKS = ("usgs_id", "downstream", "riverware_slot")


def site_records(table: Table, default_season: tuple[int, int]) -> xr.Dataset:
    """Read a table of sites into a Dataset on `site`, sorted by ID.

    It has `season_start` and `season_end`, and where the table has them `latitude`, `longitude`,
    `elevation` in feet and `site_name`. Each column among `LINKS` becomes an attribute that maps a
    site to its text.
    """
    column = table.require(*ANY_SITE)
    sites = table.identifiers(column)
    position = table.positions(column, sites)
    grid = Grid(table, (position,), (len(sites),))
    records = xr.Dataset(coords={"site": sites})

    start_column, start = _season_months(table, "season_start_month", default_season[0])
    end_column, end = _season_months(table, "season_end_month", default_season[1])
    backwards = month_position(start) > month_position(end)
    if backwards.any():
        cause = "a season must lie within one water year, October to September"
        table.raise_at(int(backwards.argmax()), start_column, cause)
    records["season_start"] = ("site", grid.fill(start_column, start).astype(np.int64))
    records["season_end"] = ("site", grid.fill(end_column, end).astype(np.int64))

    for name, spellings in PLACE_COLUMNS.items():
        if table.find(*spellings):
            records[name] = ("site", degrees(table, grid, name))
    if elevation := table.find(*FEET, *METRES):
        feet = 1.0 if table.find(*FEET) else 1 / METRES_IN_FOOT
        records["elevation"] = ("site", grid.fill(elevation, table.numbers(elevation)) * feet)
    if name_column := table.find("name", "site_name", "station_name", "station_nm"):
        names = np.empty(len(sites), dtype=object)
        names[position] = table.texts(name_column)
        records["site_name"] = ("site", names)
    for name in LINKS:
        if link := table.find(name):
            pairs = zip(position, table.texts(link), strict=True)
            records.attrs[name] = {sites[row]: text for row, text in pairs if not is_blank(text)}
    return records


def unlisted_sites(sites: list[str], season: tuple[int, int]) -> xr.Dataset:
    """Make the records of sites that no table lists, all with the same season."""
    months = zip(("season_start", "season_end"), season, strict=True)
    return xr.Dataset(
        {name: ("site", [month] * len(sites)) for name, month in months}, {"site": sites}
    )


def site_axis(table: Table, default_id: str) -> tuple[list[str], NDArray[np.int32]]:
    """Return a table's sorted site IDs, and the index of each row's site among them.

    A table with no column of sites is about one: that of its `id` setting, or `default_id`.
    """
    if (column := table.find(*SITE)) is None:
        return [table.settings.get("id", default_id)], np.zeros(len(table), dtype=np.int32)
    sites = table.identifiers(column)
    return sites, table.positions(column, sites)


def degrees(table: Table, grid: Grid, name: str) -> Floats:
    """Read the 'latitude' or 'longitude' column onto a grid, with NaN where it is blank."""
    column = table.require(*PLACE_COLUMNS[name])
    values = table.numbers(column)
    wrong = np.abs(values) > (90 if name == "latitude" else 360)
    if wrong.any():
        row = int(wrong.argmax())
        table.raise_at(row, column, f"{values[row]:g} is not a {name} in degrees")
    return grid.fill(column, values)


def positions_of(sites: xr.Dataset) -> Floats:
    """Return the sites' latitudes and longitudes as (2, site), with NaN for any not given."""
    unknown = np.full(sites.sizes["site"], np.nan)
    return np.array([sites.get(name, unknown) for name in PLACE_COLUMNS], dtype=np.float64)


def _season_months(table: Table, name: str, default: int) -> tuple[str, Floats]:
    column = table.find(name)
    if column is None:
        return name, np.full(len(table), float(default))
    return column, table.months(column, default).astype(float)
