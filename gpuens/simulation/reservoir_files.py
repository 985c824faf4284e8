"""A network of reservoirs as its TOML file states it, and the records of what each has done.

Volumes are in kaf, and elevations in feet.
"""

from collections.abc import Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field, ValidationError, model_validator

from gpuens.backends.base import Floats, Integers
from gpuens.data.calendar import days_in_months
from gpuens.data.files import TableSource, warn_of_unused_settings
from gpuens.data.flows import VOLUMES, monthly_volumes
from gpuens.data.job import DataFile, Month, Section, explain_invalid, read_toml
from gpuens.data.quality.screen import MAX_KAF, Screen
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
from gpuens.data.tables.years import warn_of_assumed_dates
from gpuens.data.units import FLOW, VOLUME
from gpuens.errors import InputError, suggestion, warn_unused

MAX_RESERVOIRS = 200
RECORD_COLUMNS = {  # the names that each column of a record may have, before its unit
    "storage": ("storage", "contents"),
    "inflow": ("inflow",),
    "release": ("total_release", "release", "outflow"),
}


def _every_month(value: object) -> object:
    return value if isinstance(value, Sequence) else [value] * 12


Column = Annotated[tuple[float, ...], Field(min_length=2, max_length=10_000)]
ByMonth = Annotated[  # January to December
    tuple[Annotated[float, Field(ge=0)], ...],
    BeforeValidator(_every_month),
    Field(min_length=12, max_length=12),
]


class Tier(Section):
    """A release that is due while the pool is at or above an elevation."""

    above: float  # the elevation from which it holds
    release: ByMonth


class Reservoir(Section):
    """One reservoir's elevation-storage table and operating rules."""

    inflow: str  # what would flow past it with no reservoir upstream
    downstream: str | None = None
    elevation: Column  # from the dead pool to where it spills
    storage: Column
    evaporation: ByMonth = (0.0,) * 12  # feet a month
    bank_storage: Annotated[float, Field(ge=0, le=1)] = 0.0  # a share of each change in storage
    guide: ByMonth | None = None  # the elevation above which water is released
    min_release: ByMonth = (0.0,) * 12
    max_release: ByMonth | None = None
    tiers: tuple[Tier, ...] = ()
    tier_month: Month | None = None  # when the tier is chosen; by default every month
    initial_elevation: float | None = None
    record: DataFile | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        rises = all(a < b for column in (self.elevation, self.storage) for a, b in pairwise(column))
        if len(self.elevation) != len(self.storage) or not rises:
            raise ValueError("'elevation' and 'storage' must be of one length, and both rise")
        if any(
            minimum > maximum
            for minimum, maximum in zip(self.min_release, self.max_release or (), strict=False)
        ):
            raise ValueError("'min_release' is above 'max_release'")
        if self.initial_elevation is None and self.record is None:
            raise ValueError("give 'initial_elevation', or a 'record' of storage")
        for level in (*(self.guide or ()), self.initial_elevation):
            if level is not None and not self.elevation[0] <= level <= self.elevation[-1]:
                raise ValueError(f"the elevation {level:g} is outside its table")
        if self.tier_month and not self.tiers:
            warn_unused(f"'tier_month' of the reservoir on {self.inflow}", "needs 'tiers'")
        return self


class Network(Section):
    """Reservoirs by name, each of which may drain to another."""

    title: str = ""
    reservoirs: Annotated[dict[str, Reservoir], Field(min_length=1, max_length=MAX_RESERVOIRS)]

    def above(self, name: str) -> list[str]:
        """List the reservoirs that drain directly to this one."""
        return [
            other for other, reservoir in self.reservoirs.items() if reservoir.downstream == name
        ]

    @property
    def upstream_first(self) -> list[str]:
        """The reservoirs' names, each after all that drain to it."""
        return list(
            TopologicalSorter({name: self.above(name) for name in self.reservoirs}).static_order()
        )

    @model_validator(mode="after")
    def _drains(self) -> Self:
        for name, reservoir in self.reservoirs.items():
            if (below := reservoir.downstream) and below not in self.reservoirs:
                raise ValueError(
                    f"{name} drains to '{below}'. {suggestion(below, self.reservoirs)}"
                )
        try:
            _ = self.upstream_first
        except CycleError as error:
            raise ValueError(f"water flows in a circle: {', '.join(error.args[1])}") from None
        return self


def load_network(source: TableSource) -> Network:
    """Read and check a TOML file of reservoirs."""
    warn_of_unused_settings(source)
    try:
        return Network.model_validate(
            read_toml(source.path), context={"folder": source.path.parent}
        )
    except ValidationError as error:
        raise InputError(explain_invalid(error, str(source), {})) from None


def flow_record(source: TableSource, years: Integers) -> tuple[Floats, Table]:
    """Read one place's kaf on (water year, month from October). Also return the table."""
    table = read_table(source, column_names.ANY_LABEL)
    series = _lone_series(table, ("unregulated_inflow", *VOLUMES), may_be_wide=True)
    screen = Screen()
    kaf = _monthly_kaf(series, years, screen)
    screen.log_counts()
    warn_of_assumed_dates([table])
    warn_of_unused_settings(source)
    return kaf, table


def reservoir_record(reservoir: Reservoir, years: Integers | None) -> tuple[xr.Dataset, Table]:
    """Read a reservoir's record on (year, month from October). Also return the table.

    It has storage and elevation at each month's end, and inflow and release, which are NaN if the
    file lacks them. With no `years`, it covers all of the file's. A `column` setting names that
    of the storage.
    """
    assert reservoir.record is not None
    table = read_table(reservoir.record, column_names.ANY_LABEL)
    by_name = {
        name: _lone_series(table, stems, may_be_wide=False, takes_setting=name == "storage")
        for name, stems in RECORD_COLUMNS.items()
    }
    if not by_name["storage"]:
        raise InputError(f"{table}: no column 'storage_af', or the same in another unit.")
    storage, screen = by_name.pop("storage")[0], Screen()
    require_unit(replace(storage, needs=Quantity("", ("storage",), tuple(VOLUME))))
    (rows,) = stack_series([storage], storage.places)
    if rows.step is Step.YEAR:
        raise InputError(f"{table}: it needs a row for each day or month.")
    if years is None:
        years = np.arange(rows.water_years().min(), rows.water_years().max() + 1)
    grid = rows.grid(1, years)
    month_end = rows.filled(grid, screen, lambda unit: (VOLUME[unit], 0, MAX_KAF))[:, 0]
    if rows.step is Step.DAY:  # take each month's last day
        month_end = np.take_along_axis(month_end, days_in_months(years).cumsum(axis=0) - 1, axis=0)
    columns = {
        "storage": month_end.T,
        "elevation": np.interp(month_end.T, reservoir.storage, reservoir.elevation),
    }
    for name, series in by_name.items():
        columns[name] = (
            _monthly_kaf(series, years, screen) if series else np.full(month_end.T.shape, np.nan)
        )
    record = xr.Dataset(
        {name: (("year", "month"), v) for name, v in columns.items()}, {"year": years}
    )
    screen.log_counts()
    warn_of_unused_settings(reservoir.record)
    return record, table


def _lone_series(table: Table, stems: tuple[str, ...], **options: bool) -> list[Series]:
    """Find the column of a volume or flow, or one for each month, in a table of a single place."""
    series = find_series(table, Quantity("", stems, (*VOLUME, *FLOW)), None, **options)
    if len(places := places_of(series)) > 1:
        raise InputError(
            f"{table}: it must be about one place, and has {places[0]} and {places[1]}."
        )
    return series


def _monthly_kaf(series: list[Series], years: Integers, screen: Screen) -> Floats:
    records = xr.Dataset(coords={"site": places_of(series), "year": years}, attrs={"units": "kaf"})
    return monthly_volumes(series, records, screen)[0].to_numpy().T
