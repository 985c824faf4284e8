"""The table of sites: IDs, places and seasons."""

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats
from gpuens.data.calendar import month_position
from gpuens.data.tables.cells import is_blank
from gpuens.data.tables.column_names import ANY_SITE
from gpuens.data.tables.grid import Grid
from gpuens.data.tables.table import Table

PLACE_COLUMNS = {
    "latitude": ("latitude", "lat", "dec_lat_va"),
    "longitude": ("longitude", "lon", "long", "dec_long_va"),
}
FEET = ("elevation_ft", "elevation_feet", "elev_ft")
LINKS = ("usgs_id", "downstream", "riverware_slot")
METRES = ("elevation_m", "elev_m")


def site_records(table: Table, default_season: tuple[int, int]) -> xr.Dataset:
    column = table.require(*ANY_SITE)
    sites = table.identifiers(column)
    position = table.positions(column, sites)
    grid = Grid(table, (position,), (len(sites),))
    records = xr.Dataset(coords={"site": sites})

    season = [
        _season_months(table, name, default)
        for name, default in zip(
            ("season_start_month", "season_end_month"), default_season, strict=True
        )
    ]
    backwards = month_position(season[0][1]) > month_position(season[1][1])
    if backwards.any():
        cause = "a season must lie within one water year, October to September"
        table.raise_at(int(backwards.argmax()), season[0][0], cause)
    for name, (header, months) in zip(("season_start", "season_end"), season, strict=True):
        records[name] = ("site", grid.fill(header, months).astype(np.int64))

    for name, spellings in PLACE_COLUMNS.items():
        if table.find(*spellings):
            records[name] = ("site", degrees(table, grid, name))
    if elevation := table.find(*FEET, *METRES):
        feet = 1.0 if table.find(*FEET) else 1 / 0.3048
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
    """For a job with no table of sites."""
    months = zip(("season_start", "season_end"), season, strict=True)
    return xr.Dataset(
        {name: ("site", [month] * len(sites)) for name, month in months}, {"site": sites}
    )


def degrees(table: Table, grid: Grid, name: str) -> Floats:
    """Latitudes or longitudes, NaN where blank."""
    column = table.require(*PLACE_COLUMNS[name])
    values = table.numbers(column)
    wrong = np.abs(values) > (90 if name == "latitude" else 360)
    if wrong.any():
        row = int(wrong.argmax())
        table.raise_at(row, column, f"{values[row]:g} is not a {name} in degrees")
    return grid.fill(column, values)


def _season_months(table: Table, name: str, default: int) -> tuple[str, Floats]:
    column = table.find(name)
    if column is None:
        return name, np.full(len(table.frame), float(default))
    return column, table.months(column, default).astype(float)
