"""Gridded climate fields from NetCDF, and their means over boxes.

A box is (west, east, south, north) in degrees, and runs eastward.
"""

from datetime import timedelta
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data.calendar import months_from_calendar
from gpuens.data.files import TableSource, how_to_set
from gpuens.data.netcdf import AXES, MAX_VALUE, coordinate, is_stated_code, open_netcdf, time_bounds
from gpuens.data.tables.cells import CellError, parse_month
from gpuens.errors import InputError, format_list, suggestion

MAX_VALUES = 500_000_000
MIN_SHARE_WITH_DATA = 0.5  # of a candidate's cells; the rest may be land
MIN_SHARE_OF_MONTH = 0.79  # of the median number of maps in a month
EDGE_TOLERANCE = 1e-4  # degrees: coordinates are often stored in single precision

Box = tuple[float, float, float, float]


def field_by_month(source: TableSource, months: range | None = None) -> xr.DataArray:
    """Read a field as (month, latitude, longitude), with every axis rising.

    A map stands under the last month that it covers, in months since 1970, and only `months` are
    read if they are named. Longitudes run from 0 to 360.
    """
    with open_netcdf(source) as file:
        field = _chosen_variable(file, source)
        last, is_submonthly = _last_months(file, str(field.dims[0]), source)
        kept = np.flatnonzero(np.isin(last, months) if months else np.ones(len(last), bool))
        if (size := len(kept) * field[0].size) > MAX_VALUES:
            raise InputError(
                f"{source}: {size:,} values is over the limit of {MAX_VALUES:,}. Cut out a "
                "region, or make monthly means."
            )
        values = field[kept].to_numpy().astype(np.float32 if size > 1e8 else np.float64)
        values[~(np.abs(values) < MAX_VALUE)] = np.nan
        if "missing" in source.settings:
            values[is_stated_code(values, source)] = np.nan
        axes = [field[name].to_numpy().astype(float) for name in field.dims[1:]]
    coords = {"month": last[kept], "latitude": axes[0], "longitude": axes[1] % 360}
    result = xr.DataArray(values, coords, tuple(coords), str(field.name), field.attrs)
    if is_submonthly and len(kept):
        result = _monthly_means(result)
    elif result.indexes["month"].has_duplicates:
        raise InputError(f"{source}: two of its maps end in the same month.")
    return result.drop_duplicates("longitude").sortby(list(coords))


def _chosen_variable(file: xr.Dataset, source: TableSource) -> xr.DataArray:
    """Select the file's field and level, as (time, latitude, longitude) under its own names."""
    order = [_time_axis(file, source), *(_space_axis(file, name, source) for name in AXES)]
    fields = [str(name) for name, field in file.items() if set(order) <= set(field.dims)]
    name = source.settings.get("column")
    if not fields:
        raise InputError(f"{source}: it has no field on time, latitude and longitude.")
    if name is None and len(fields) > 1:
        raise InputError(
            f"{source}: its fields on time, latitude and longitude are: "
            f"{format_list(fields)}. {how_to_set('column', fields[0])} to choose."
        )
    if name is not None and name not in fields:
        raise InputError(f"{source}: no field '{name}'. {suggestion(name, fields)}")
    field = file[name or fields[0]]
    for dimension in [dimension for dimension in field.dims if dimension not in order]:
        levels = [f"{level:g}" for level in np.asarray(field[dimension], float)]
        level = source.settings.get("level", levels[0] if len(levels) == 1 else None)
        if level not in levels:
            raise InputError(
                f"{source}: '{field.name}' has the {dimension}s {format_list(levels)}. "
                f"{how_to_set('level', levels[0])} to choose."
            )
        field = field.isel({dimension: levels.index(level)})
    return field.transpose(*order)


def _space_axis(file: xr.Dataset, axis: str, source: TableSource) -> str:
    if name := coordinate(file, axis, file.indexes):
        return name
    raise InputError(
        f"{source}: it has no axis of {axis}. A curved grid must be regridded first, and stations "
        "by time are read as a table, such as a [series]."
    )


def _time_axis(file: xr.Dataset, source: TableSource) -> str:
    for name, index in file.indexes.items():
        if isinstance(index, xr.CFTimeIndex) and len(index):
            return str(name)
    raise InputError(f"{source}: it has no axis of time, with units such as 'days since 1900-1-1'.")


def _last_months(file: xr.Dataset, axis: str, source: TableSource) -> tuple[Integers, bool]:
    """Return the last month that each map covers, and whether there are several maps a month.

    The months come from the time bounds, or else from the time stamps of monthly or finer maps.
    Yearly maps without bounds need the file's `last_month` setting, which overrides both.
    """

    def months(times: Any) -> Integers:
        return months_from_calendar([time.year for time in times], [time.month for time in times])

    stamped = months(file[axis].to_numpy())
    spacing = np.median(np.diff(np.sort(stamped))) if len(stamped) > 1 else 12
    if "last_month" not in source.settings:
        if bounds := time_bounds(file, axis):
            starts, ends = np.sort(file[bounds].transpose(axis, ...).to_numpy(), axis=1).T
            last = np.maximum(months(ends - timedelta(seconds=1)), months(starts))
            return last, bool(spacing < 1)
        if spacing <= 1:
            return stamped, bool(spacing < 1)
        if spacing < 12:
            raise InputError(f"{source}: its seasons need time bounds, to say when each is known.")
    # Move each stamp on to the next month of that name, unless it is in one already.
    months_to_go = (months_from_calendar(1970, stated_last_month(source)) - stamped) % 12
    return stamped + months_to_go, False


def stated_last_month(source: TableSource) -> int:
    """Return the calendar month in which a file's yearly values end, from its settings."""
    try:
        return parse_month(source.settings.get("last_month", ""))
    except CellError:
        raise InputError(
            f"{source}: it has a value a year, and does not say when each is known. "
            f"{how_to_set('last_month', '3')}, if they end with March."
        ) from None


def _monthly_means(field: xr.DataArray) -> xr.DataArray:
    """Average the maps of each month, leaving out a month that the file has only in part."""
    counts = field["month"].to_series().value_counts()
    means = field.groupby("month").mean(keep_attrs=True)
    return means.sel(month=np.sort(counts.index[counts >= MIN_SHARE_OF_MONTH * counts.median()]))


def box_width(box: Box) -> float:
    """Return the degrees eastward from a box's west edge to its east; -180 to 180 is 360."""
    west, east = box[:2]
    return 0.0 if west == east else (east - west) % 360 or 360.0


def cells_in_box(field: xr.DataArray, box: Box) -> xr.DataArray:
    """Select the cells whose centres are in a box.

    Their longitudes rise unbroken from its west edge, past 360 if it crosses Greenwich.
    """
    west, _, south, north = box
    eastward = (field["longitude"].to_numpy() - west + EDGE_TOLERANCE) % 360 - EDGE_TOLERANCE
    unwrapped = field.assign_coords(longitude=west % 360 + eastward)
    inside = unwrapped[..., eastward <= box_width(box) + EDGE_TOLERANCE]
    return inside.sortby("longitude").sel(latitude=_between(south, north))


def field_extent(field: xr.DataArray) -> Box:
    """Return the smallest box round a field's cells, which omits the widest gap in longitude."""
    longitudes = field["longitude"].to_numpy()
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    widest = len(gaps) - 1 - int(gaps.round(3)[::-1].argmax())
    south, north = field["latitude"].to_numpy()[[0, -1]].tolist()
    return (
        float(longitudes[(widest + 1) % len(longitudes)]),
        float(longitudes[widest]),
        south,
        north,
    )


def area_mean(cells: xr.DataArray) -> Floats:
    """Average each map over the cells that have a value, weighted by the cosine of latitude."""
    if not cells.size:
        return np.full(len(cells), np.nan)
    values, weight = cells.to_numpy(), np.cos(np.radians(cells["latitude"].to_numpy()))[:, None]
    area = (~np.isnan(values) * weight).sum(axis=(1, 2))
    return np.asarray(np.nansum(values * weight, axis=(1, 2)) / np.where(area > 0, area, np.nan))


def candidate_boxes(
    field: xr.DataArray, region: Box, size: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Cover a region with boxes of `size` degrees that overlap by half.

    Returns their edges (box, 4) and means (month, box). A box is left out if, on any map that has
    data, most of its cells have none.
    """
    cells = cells_in_box(field, region)
    if not cells.size:
        return np.empty((0, 4)), np.empty((len(field), 0))

    def starts(axis: str, length: float) -> Floats:
        first, last = cells[axis].to_numpy()[[0, -1]]
        return np.arange(first, max(last - length / 2, first + 1e-3), length / 2)

    edges, means = [], []
    reported = cells.notnull().any(["latitude", "longitude"]).to_numpy()
    for west, south in product(starts("longitude", size[0]), starts("latitude", size[1])):
        east, north = west + size[0], south + size[1]
        part = cells.sel(longitude=_between(west, east), latitude=_between(south, north))
        has_data = ~np.isnan(part.to_numpy()[reported])
        if has_data.size and has_data.mean(axis=(1, 2)).min() >= MIN_SHARE_WITH_DATA:
            edges.append((west % 360, east % 360, south, min(north, 90)))
            means.append(area_mean(part))
    return np.reshape(edges, (-1, 4)), np.reshape(means, (-1, len(field))).T


def _between(low: float, high: float) -> slice:
    return slice(low - EDGE_TOLERANCE, high + EDGE_TOLERANCE)
