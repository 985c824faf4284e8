"""Stations by time in NetCDF, as CanSWE, FROSTBYTE and the CF conventions keep them."""

import re
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.data.calendar import Dates, first_days, months_from_calendar
from gpuens.data.files import TableSource
from gpuens.data.netcdf import (
    AXES,
    MAX_VALUE,
    coordinate,
    file_digest,
    is_gridded,
    is_stated_code,
    open_netcdf,
    time_bounds,
)
from gpuens.data.tables.cells import plain_name
from gpuens.data.tables.column_names import ANY_STATION, TIME, YEAR, is_among
from gpuens.data.tables.table import Meaning, Table
from gpuens.data.units import known_unit, split_unit
from gpuens.errors import InputError

NAME = "NetCDF stations by time"
MAX_ROWS = 100_000_000
VALUES_AT_ONCE = 4_000_000  # most of a snow survey's days are empty, and are dropped as they come
ID_VARIABLES = (*ANY_STATION, "station_name")
# The usual names of variables, and their standard names.
STEMS = {
    "swe": ("snw", "swe", "surface_snow_amount", "lwe_thickness_of_surface_snow_amount"),
    "snow_depth": ("snd", "surface_snow_thickness"),
    "precip_accum": (
        *("pr", "prcp", "precip", "precipitation"),
        *("precipitation_amount", "lwe_thickness_of_precipitation_amount"),
    ),
    "flow": ("qobs", "q_obs", "water_volume_transport_in_river_channel"),
}
WATER_IN_MM = {"kg_m_2": 1.0, "kg_m2": 1.0, "m": 1000.0}  # further units of a depth of water
RATES_IN_MM_A_DAY = {"kg_m_2_s_1": 86_400.0, "mm_s_1": 86_400.0}


def station_table(source: TableSource, key: tuple[str, ...]) -> Table:
    """Read a NetCDF file as a table, with a row for each station and time that has a value.

    If `key` names no column of times, the table is wanted for its places. It then has a row for
    each station, with its position.
    """
    with open_netcdf(source) as file:
        time, station, records = _records(file, source)
        ids = _identifiers(file, station)
        if set(key) & set(TIME):
            table = _long_table(file, source, time, ids, records)
        else:
            table = Table(source, _positions(file, source, ids))
    table.digest, table.layout = file_digest(source), NAME
    return table


def _records(file: xr.Dataset, source: TableSource) -> tuple[str, str | None, list[xr.DataArray]]:
    """Name the axes of time and of stations, and list the variables on them as (time, station)."""
    times = [
        str(name)
        for name, index in file.indexes.items()
        if isinstance(index, xr.CFTimeIndex) or is_among(str(name), YEAR)
    ]
    if is_gridded(file) or not times:
        raise InputError(
            f"{source}: it is a gridded field, which only a job's [climate] can read."
            if is_gridded(file)
            else f"{source}: it has no axis of time, with units such as 'days since 1900-1-1'."
        )
    time = times[0]
    numeric = [
        values
        for values in file.drop_vars(time_bounds(file, time) or []).values()
        if time in values.dims and values.ndim <= 2 and values.dtype.kind in "fiu"
    ]
    others = {str(axis) for values in numeric for axis in values.dims} - {time}
    if not numeric or len(others) > 1:
        raise InputError(
            f"{source}: its variables need two axes, one of stations and one of time. A curved "
            "grid must be regridded first."
        )
    if not others:
        return time, None, [values.expand_dims("station", -1) for values in numeric]
    station = others.pop()
    return time, station, [values.transpose(time, station) for values in numeric if values.ndim > 1]


def _identifiers(file: xr.Dataset, station: str | None) -> list[str] | None:
    """Read the stations' IDs, or return None for a lone station that has none."""
    labels = [
        str(name)
        for name, variable in file.variables.items()
        if variable.dims == ((station,) if station else ())
    ]
    roles = [name for name in labels if file[name].attrs.get("cf_role") == "timeseries_id"]
    named = [name for id in ID_VARIABLES for name in labels if is_among(name, (id,))]
    if (label := next(iter(roles + named), station)) is None:
        return None

    def text(id: Any) -> str:
        if isinstance(id, bytes):
            return id.decode(errors="replace")
        return str(int(id) if isinstance(id, float) and id.is_integer() else id)

    return [text(id).strip() for id in np.atleast_1d(file[label].to_numpy()).tolist()]


def _positions(file: xr.Dataset, source: TableSource, ids: list[str] | None) -> pd.DataFrame:
    ids = ids or [source.path.name.partition(".")[0]]
    columns: dict[str, Any] = {"station_id": ids}
    for axis in AXES:
        if (name := coordinate(file, axis)) and file[name].size == len(ids):
            columns[axis] = file[name].to_numpy().ravel()
    return pd.DataFrame(columns, pd.RangeIndex(1, len(ids) + 1))


def _long_table(
    file: xr.Dataset,
    source: TableSource,
    time: str,
    ids: list[str] | None,
    records: list[xr.DataArray],
) -> Table:
    steps, stations = records[0].shape
    block, parts, rows = max(VALUES_AT_ONCE // max(steps, 1), 1), [], 0
    for first in range(0, stations, block):
        values = np.stack([record[:, first : first + block].to_numpy().T for record in records])
        station, step = np.nonzero((abs(values) < MAX_VALUE).any(axis=0))
        parts.append((first + station, step, values[:, station, step]))
        if (rows := rows + len(step)) > MAX_ROWS:
            raise InputError(f"{source}: over the limit of {MAX_ROWS:,} readings. Cut out a part.")
    if not rows:
        raise InputError(f"{source}: it has no values.")
    station, step, values = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))

    columns: dict[str, Any] = {}
    if ids:
        codes, distinct = pd.factorize(np.array(ids))
        columns["station_id"] = pd.Categorical.from_codes(codes[station], pd.Index(distinct))
    if isinstance(file.indexes[time], xr.CFTimeIndex):
        days, dating = _days(file, time)
        is_daily = (abs(np.diff(days).astype(np.int64)) == 1).any()
        columns["date"] = days.astype("datetime64[s]")[step]
    else:
        columns[time], dating, is_daily = file[time].to_numpy()[step], "", False
    meanings = {}
    for record, column in zip(records, values, strict=True):
        is_value = (abs(column) < MAX_VALUE) & ~is_stated_code(column, source)
        meanings[str(record.name)], factor = _meaning(record, bool(is_daily))
        columns[str(record.name)] = np.where(is_value, column, np.nan) * factor
    cells = pd.DataFrame(columns, pd.RangeIndex(1, rows + 1))
    return Table(source, cells, meanings=meanings, dating=dating)


def _days(file: xr.Dataset, time: str) -> tuple[Dates, str]:
    """Date each step by its stamp, or by the last day within its bounds. Also say which."""
    times, dating = file[time].to_numpy(), "Each value is dated by the day of its time stamp."
    if bounds := time_bounds(file, time):
        starts, ends = np.sort(file[bounds].transpose(time, ...).to_numpy(), axis=1).T
        times = np.maximum(ends - timedelta(seconds=1), starts)
        dating = "Each value is dated by the last day within its time bounds."
    year, month, day = np.array([(t.year, t.month, t.day) for t in times]).T
    months = months_from_calendar(year, month)
    return np.minimum(first_days(months) + (day - 1), first_days(months + 1) - 1), dating


def _meaning(record: xr.DataArray, is_daily: bool) -> tuple[Meaning, float]:
    """Tell what a variable holds, and the factor that gives its values that meaning's unit.

    A unit that gpuens does not know is kept as a label, so that no other can be declared for it.
    """
    stem, unit = split_unit(str(record.name))
    names = {stem, record.attrs.get("standard_name")}
    stem = next((usual for usual, others in STEMS.items() if names & set(others)), stem)
    if not (stated := str(record.attrs.get("units", "")).strip()):
        return Meaning(stem, unit), 1.0
    spelling = plain_name(re.sub(r"\*\*|\^", "", stated))
    if stem in ("swe", "precip_accum"):
        # A rate is the step's amount only if it is for that step.
        spelling = re.sub(rf"_(per_)?({'d|day' if is_daily else 'month'})(_1)?$", "", spelling)
        if is_daily and spelling in RATES_IN_MM_A_DAY:
            return Meaning(stem, "mm"), RATES_IN_MM_A_DAY[spelling]
        if spelling in WATER_IN_MM:
            return Meaning(stem, "mm"), WATER_IN_MM[spelling]
    return Meaning(stem, known_unit(re.sub("_s_1$", "_s", spelling)) or stated), 1.0
