"""The table of sites: IDs, places and seasons."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuens.errors import InputError
from gpuens.records.grids import Grid
from gpuens.records.table import SITE, Table
from gpuens.water_year import month_position

PLACE_COLUMNS = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "long")}


def site_records(table: Table, default_season: tuple[int, int]) -> xr.Dataset:
    column = table.require(*SITE)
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
        table.refuse(int(backwards.argmax()), season[0][0], cause)
    for name, (header, months) in zip(("season_start", "season_end"), season, strict=True):
        records[name] = ("site", grid.fill(header, months).astype(np.int64))

    for name, spellings in PLACE_COLUMNS.items():
        if table.find(*spellings):
            records[name] = ("site", degrees(table, grid, name))
    if elevation := table.find("elevation_ft", "elevation_m"):
        feet = 1.0 if table.find("elevation_ft") else 1 / 0.3048
        records["elevation"] = ("site", grid.fill(elevation, table.numbers(elevation)) * feet)
    if name_column := table.find("name"):
        names = np.empty(len(sites), dtype=object)
        names[position] = table.texts(name_column)
        records["site_name"] = ("site", names)
    return records


def refuse_lost_zeros(
    sites: Iterable[str], name: str, others: Iterable[str], other_name: str
) -> None:
    """Spreadsheets turn gauge 09361500 into 9361500, which would quietly match nothing."""
    ours, theirs = set(sites), set(others)
    unmatched = {site.lstrip("0"): site for site in theirs - ours}
    for site in sorted(ours - theirs):
        if other := unmatched.get(site.lstrip("0")):
            raise InputError(
                f"{name}: site '{site}' is '{other}' in {other_name}. Restore the leading zeros, "
                "and save the column as text."
            )


def degrees(table: Table, grid: Grid, name: str) -> NDArray[np.float64]:
    """Latitudes or longitudes, NaN where blank."""
    column = table.require(*PLACE_COLUMNS[name])
    values = table.numbers(column)
    wrong = np.abs(values) > (90 if name == "latitude" else 360)
    if wrong.any():
        row = int(wrong.argmax())
        table.refuse(row, column, f"{values[row]:g} is not a {name} in degrees")
    return grid.fill(column, values)


def _season_months(table: Table, name: str, default: int) -> tuple[str, NDArray[np.float64]]:
    column = table.find(name)
    if column is None:
        return name, np.full(len(table.frame), float(default))
    months = np.nan_to_num(table.numbers(column), nan=default)
    wrong = ~np.isin(months, np.arange(1, 13))
    if wrong.any():
        row = int(wrong.argmax())
        table.refuse(row, column, f"{months[row]:g} is not a month from 1 to 12")
    return column, months
