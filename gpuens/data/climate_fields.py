"""Gridded climate fields from NetCDF, and their means over boxes.

A box is (west, east, south, north) in degrees, and runs eastward.
"""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats
from gpuens.data.files import TableSource, check_confined, how_to_set
from gpuens.data.tables.cells import CellError, parse_month
from gpuens.errors import InputError, describe_error, format_list, require_extra, suggestion

SIGNATURES = b"CDF", b"\x89HDF"
MAX_VALUES = 500_000_000
MAX_VALUE = 1e19  # beyond this it is a fill value that the file does not declare
AXES = {
    "latitude": ({"lat", "latitude"}, {"degrees_north", "degree_north", "degrees_n"}),
    "longitude": ({"lon", "long", "longitude"}, {"degrees_east", "degree_east", "degrees_e"}),
}


Box = tuple[float, float, float, float]
MIN_SHARE_WITH_DATA = 0.5  # of a candidate's cells; the rest may be land


def is_netcdf(source: TableSource) -> bool:
    check_confined(source.path)
    try:
        with source.path.open("rb") as file:
            return file.read(4).startswith(SIGNATURES)
    except OSError:
        return False


def file_digest(source: TableSource) -> str:
    with source.path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _opened(source: TableSource) -> Iterator[xr.Dataset]:
    require_extra("netcdf", "Reading NetCDF", "netCDF4")
    try:
        with warnings.catch_warnings(action="ignore"):  # of old but clear ways to write a date
            times = xr.coders.CFDatetimeCoder(use_cftime=True)
            with xr.open_dataset(source.path, engine="netcdf4", decode_times=False) as file:
                for variable in file.variables.values():
                    # Such months are calendar months, which only the 360-day calendar can count.
                    if str(variable.attrs.get("units")).startswith("months since"):
                        variable.attrs["calendar"] = "360_day"
                yield xr.decode_cf(file, decode_times=times, decode_timedelta=False)
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{source}: not NetCDF that can be read ({describe_error(error)})."
        ) from None


def field_by_month(source: TableSource, months: range | None = None) -> xr.DataArray:
    """On (month since 1970, latitude, longitude), rising; longitudes run from 0 to 360."""
    with _opened(source) as file:
        field = _variable(file, source)
        last, is_partial = _last_months(file, str(field.dims[0]), source)
        kept = np.flatnonzero(np.isin(last, months) if months else np.ones(len(last), bool))
        if (size := len(kept) * field[0].size) > MAX_VALUES:
            raise InputError(
                f"{source}: {size:,} values is over the limit of {MAX_VALUES:,}. Cut out a "
                "region, or make monthly means."
            )
        values = field[kept].to_numpy().astype(np.float32 if size > 1e8 else np.float64)
        values[~(np.abs(values) < MAX_VALUE)] = np.nan
        axes = [field[name].to_numpy().astype(float) for name in field.dims[1:]]
    coords = {"month": last[kept], "latitude": axes[0], "longitude": axes[1] % 360}
    result = xr.DataArray(values, coords, tuple(coords), str(field.name), field.attrs)
    if is_partial and len(kept):
        result = _monthly_means(result)
    elif result.indexes["month"].has_duplicates:
        raise InputError(f"{source}: two of its maps end in the same month.")
    return result.drop_duplicates("longitude").sortby(list(coords))


def _monthly_means(field: xr.DataArray) -> xr.DataArray:
    """Without a first or last month that the file has only in part."""
    counts = field["month"].to_series().value_counts()
    means = field.groupby("month").mean(keep_attrs=True)
    return means.sel(month=np.sort(counts.index[counts >= 0.79 * counts.median()]))


def _variable(file: xr.Dataset, source: TableSource) -> xr.DataArray:
    """On (time, latitude, longitude), under the file's own names."""
    order = [_time_axis(file, source), *(_axis(file, name, source) for name in AXES)]
    fields = [str(name) for name, field in file.items() if set(order) <= set(field.dims)]
    name = source.settings.get("column")
    if name is None and len(fields) != 1:
        raise InputError(
            f"{source}: its fields on time, latitude and longitude are: "
            f"{format_list(fields) or 'none'}. {how_to_set('column', 'NAME')} to choose."
        )
    if name is not None and name not in fields:
        raise InputError(f"{source}: no field '{name}'. {suggestion(name, fields)}")
    field = file[name or fields[0]]
    for dimension in [dimension for dimension in field.dims if dimension not in order]:
        levels = [f"{level:g}" for level in np.asarray(field[dimension], float)]
        level = levels[0] if len(levels) == 1 else source.settings.get("level")
        if level not in levels:
            raise InputError(
                f"{source}: '{field.name}' has the {dimension}s {format_list(levels)}. "
                f"{how_to_set('level', levels[0])} to choose."
            )
        field = field.isel({dimension: levels.index(level)})
    return field.transpose(*order)


def _axis(file: xr.Dataset, axis: str, source: TableSource) -> str:
    names, units = AXES[axis]
    for name in map(str, file.indexes):
        attributes = file[name].attrs
        if name.lower() in names or str(attributes.get("units")).lower() in units:
            return name
    raise InputError(f"{source}: it has no axis of {axis}. A curved grid must be regridded first.")


def _time_axis(file: xr.Dataset, source: TableSource) -> str:
    for name, index in file.indexes.items():
        if isinstance(index, xr.CFTimeIndex) and len(index):
            return str(name)
    raise InputError(f"{source}: it has no axis of time, with units such as 'days since 1900-1-1'.")


def _last_months(file: xr.Dataset, axis: str, source: TableSource) -> tuple[np.ndarray, bool]:
    """Each map's, and whether a map covers less than a month."""

    def months(times: Any) -> np.ndarray:
        return np.array([(time.year - 1970) * 12 + time.month - 1 for time in times])

    times = file[axis].to_numpy()
    stamped = months(times)
    spacing = np.median(np.diff(np.sort(stamped))) if len(stamped) > 1 else 12
    bounds = file[axis].attrs.get("bounds") or file[axis].encoding.get("bounds")
    if "last_month" not in source.settings:
        if bounds in file.variables and hasattr(file[bounds].to_numpy().flat[0], "year"):
            starts, ends = np.sort(file[bounds].transpose(axis, ...).to_numpy(), axis=1).T
            return np.maximum(months(ends - timedelta(seconds=1)), months(starts)), spacing < 1
        if spacing <= 1:
            return stamped, spacing < 1
        if spacing < 12:
            raise InputError(f"{source}: its seasons need time bounds, to say when each is known.")
    return stamped + (stated_last_month(source) - 1 - stamped) % 12, False


def stated_last_month(source: TableSource) -> int:
    try:
        return parse_month(source.settings.get("last_month", ""))
    except CellError:
        raise InputError(
            f"{source}: it has a value a year, and does not say when each is known. "
            f"{how_to_set('last_month', '3')}, if they end with March."
        ) from None


def box_width(box: Box) -> float:
    return (box[1] - box[0]) % 360 or 360.0 * (box[1] != box[0])


def cells_in_box(field: xr.DataArray, box: Box) -> xr.DataArray:
    """The cells whose centres are in it, with longitudes that rise unbroken from its west."""
    eastward = (field["longitude"].to_numpy() - box[0] + 1e-4) % 360 - 1e-4
    inside = field.assign_coords(longitude=box[0] % 360 + eastward)[
        ..., eastward <= box_width(box) + 1e-4
    ]
    return inside.sortby("longitude").sel(latitude=slice(box[2] - 1e-4, box[3] + 1e-4))


def field_extent(field: xr.DataArray) -> Box:
    """The smallest box round its cells, which leaves out the widest gap in longitude."""
    east = field["longitude"].to_numpy()
    gaps = np.diff(east, append=east[0] + 360)
    last = len(gaps) - 1 - int(gaps.round(3)[::-1].argmax())
    south, north = field["latitude"].to_numpy()[[0, -1]].tolist()
    return float(east[(last + 1) % len(east)]), float(east[last]), south, north


def area_mean(cells: xr.DataArray) -> Floats:
    """Of each map, over the cells that have a value."""
    if not cells.size:
        return np.full(len(cells), np.nan)
    values, weight = cells.to_numpy(), np.cos(np.radians(cells["latitude"].to_numpy()))[:, None]
    area = (~np.isnan(values) * weight).sum(axis=(1, 2))
    return np.asarray(np.nansum(values * weight, axis=(1, 2)) / np.where(area > 0, area, np.nan))


def candidate_boxes(
    field: xr.DataArray, region: Box, size: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Boxes of that `size` that overlap by half: their edges (box, 4) and means (month, box)."""
    cells = cells_in_box(field, region)
    if not cells.size:
        return np.empty((0, 4)), np.empty((len(field), 0))

    def starts(axis: str, length: float) -> Floats:
        first, last = cells[axis].to_numpy()[[0, -1]]
        return np.arange(first, max(last - length / 2, first + 1e-3), length / 2)

    edges, means = [], []
    reported = cells.notnull().any(["latitude", "longitude"]).to_numpy()
    for west, south in product(starts("longitude", size[0]), starts("latitude", size[1])):
        box = west, west + size[0], south, south + size[1]
        part = cells.sel(
            longitude=slice(box[0] - 1e-4, box[1] + 1e-4),
            latitude=slice(box[2] - 1e-4, box[3] + 1e-4),
        )
        has_data = ~np.isnan(part.to_numpy()[reported])
        if has_data.size and has_data.mean(axis=(1, 2)).min() >= MIN_SHARE_WITH_DATA:
            edges.append((west % 360, box[1] % 360, south, min(box[3], 90)))
            means.append(area_mean(part))
    return np.reshape(edges, (-1, 4)), np.reshape(means, (-1, len(field))).T
