"""What a reservoir has done, month by month."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data.calendar import days_in_months
from gpuens.data.files import TableSource
from gpuens.data.flows import VOLUMES, monthly_volumes
from gpuens.data.quality import MAX_KAF, Screen
from gpuens.data.tables import column_names
from gpuens.data.tables.read import read_table
from gpuens.data.tables.series import (
    Quantity,
    Series,
    Step,
    find_series,
    places_of,
    require_unit,
    stack_series,
)
from gpuens.data.tables.table import Table
from gpuens.data.units import FLOW, VOLUME
from gpuens.errors import InputError
from gpuens.reservoirs.network import Reservoir

STEMS = {
    "storage": ("storage", "contents"),
    "inflow": ("inflow",),
    "release": ("total_release", "release", "outflow"),
}


def _lone_series(table: Table, stems: tuple[str, ...], may_be_wide: bool) -> Series | None:
    found = find_series(
        table, Quantity("monthly", stems, (*VOLUME, *FLOW)), may_be_wide=may_be_wide
    )
    if len(places := places_of(found)) > 1:
        raise InputError(
            f"{table}: it must be about one place, and has {places[0]} and {places[1]}."
        )
    return found[0] if found else None


def _monthly_kaf(series: Series, years: Integers) -> Floats:
    place = xr.Dataset(coords={"site": series.places, "year": years}, attrs={"units": "kaf"})
    return monthly_volumes([series], place, Screen())[0].to_numpy().T


def flow_record(source: TableSource, years: Integers) -> tuple[Floats, str]:
    """One place's kaf as (water year, month from October), and the file's digest."""
    table = read_table(source, column_names.ANY_LABEL)
    series = _lone_series(table, ("unregulated_inflow", *VOLUMES), may_be_wide=True)
    assert series is not None  # a wide search finds one, or raises
    return _monthly_kaf(series, years), table.digest


def reservoir_record(reservoir: Reservoir, years: Integers | None) -> tuple[xr.Dataset, str]:
    """Storage and elevation at each month's end, inflow and release, on (year, month)."""
    assert reservoir.record is not None
    table = read_table(reservoir.record, column_names.ANY_LABEL)
    found = {name: _lone_series(table, stems, may_be_wide=False) for name, stems in STEMS.items()}
    if (storage := found.pop("storage")) is None:
        raise InputError(f"{table}: no column 'storage_af', or the same in another unit.")
    require_unit(replace(storage, needs=Quantity("monthly", ("storage",), tuple(VOLUME))))
    (rows,) = stack_series([storage], storage.places)
    if rows.step is Step.YEAR:
        raise InputError(f"{table}: it needs a row for each day or month.")
    if years is None:
        years = np.arange(rows.water_years().min(), rows.water_years().max() + 1)
    grid = rows.grid(1, years)
    values = rows.values(Screen(), lambda unit: (VOLUME[unit], 0, MAX_KAF), grid.inside)
    held = grid.fill(storage.column, values)[:, 0]
    if rows.step is Step.DAY:
        held = np.take_along_axis(held, days_in_months(years).cumsum(axis=0) - 1, axis=0)
    columns = {
        "storage": held.T,
        "elevation": np.interp(held.T, reservoir.storage, reservoir.elevation),
    }
    for name, series in found.items():
        columns[name] = _monthly_kaf(series, years) if series else np.full(held.T.shape, np.nan)
    record = xr.Dataset(
        {name: (("year", "month"), v) for name, v in columns.items()}, {"year": years}
    )
    return record, table.digest
