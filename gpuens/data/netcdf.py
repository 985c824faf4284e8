"""Opening a user's NetCDF file, which may hold a gridded field or stations by time."""

import hashlib
import warnings
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from gpuens.backends.base import Booleans
from gpuens.data.files import TableSource, check_confined
from gpuens.errors import InputError, describe_error, require_extra

SIGNATURES = b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"
MAX_VALUE = 1e19  # beyond this it is a fill value that the file does not declare
AXES = {
    "latitude": ({"lat", "latitude"}, {"degrees_north", "degree_north", "degrees_n"}),
    "longitude": ({"lon", "long", "longitude"}, {"degrees_east", "degree_east", "degrees_e"}),
}


def is_netcdf(source: TableSource) -> bool:
    """Tell whether a file starts as NetCDF does. One that cannot be read does not."""
    check_confined(source.path)
    try:
        if not source.path.is_file():  # a pipe can be read only once
            return False
        with source.path.open("rb") as file:
            return file.read(4).startswith(SIGNATURES)
    except OSError:
        return False


def is_stated_code(values: NDArray[Any], source: TableSource) -> Booleans:
    """Flag the values of a NetCDF file that its `missing` setting lists, to single precision."""
    codes = pd.to_numeric(source.settings.get("missing", "").split("|"), errors="coerce")
    return np.isin(values.astype(np.float32), np.asarray(codes, np.float32))


def file_digest(source: TableSource) -> str:
    """Return a file's SHA-256, without holding the file in memory."""
    with source.path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def open_netcdf(source: TableSource) -> Iterator[xr.Dataset]:
    """Open a file with its times decoded. Any fault in reading it is an `InputError`."""
    require_extra("netcdf", "Reading NetCDF", "netCDF4")
    try:
        with warnings.catch_warnings(action="ignore"):  # about old but clear date formats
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


def coordinate(file: xr.Dataset, axis: str, among: Iterable[Hashable] | None = None) -> str | None:
    """Find the variable that holds the 'latitude' or 'longitude', `among` some or else all."""
    names, units = AXES[axis]
    for name in map(str, file.variables if among is None else among):
        if name.lower() in names or str(file[name].attrs.get("units")).lower() in units:
            return name
    return None


def time_bounds(file: xr.Dataset, axis: str) -> str | None:
    """Name the variable that has the start and the end of each of an axis's times, if any."""
    name = file[axis].attrs.get("bounds") or file[axis].encoding.get("bounds")
    are_times = name in file.variables and hasattr(file[name].to_numpy().flat[0], "year")
    return name if are_times else None


def is_gridded(file: xr.Dataset) -> bool:
    """Tell whether latitude and longitude are each an axis of a file."""
    return all(coordinate(file, axis, file.indexes) for axis in AXES)


def is_field(source: TableSource) -> bool:
    """Tell whether a file is NetCDF with a gridded field, and not with stations."""
    if not is_netcdf(source):
        return False
    with open_netcdf(source) as file:
        return is_gridded(file)
