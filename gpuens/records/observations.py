"""A table of what happened, to score forecasts against."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuens.errors import InputError, format_list
from gpuens.job.schema import Hindcast
from gpuens.records.flows import VOLUMES, seasonal_outcomes
from gpuens.records.labels import ANY_LABEL, SITE
from gpuens.records.meanings import unit_of
from gpuens.records.readings import places_of
from gpuens.records.reshaping import UNIT
from gpuens.records.screening import Screen
from gpuens.records.series import Quantity, find_series
from gpuens.records.sites import unlisted_sites
from gpuens.records.table import Table
from gpuens.records.table_files import read_table
from gpuens.records.units import UNKNOWN, VOLUME
from gpuens.table_source import TableSource

UNNAMED_SITE = ""


def read_observations(source: TableSource, target: str | None) -> xr.DataArray:
    """On (site, record_year). A table that names no site is one site, `UNNAMED_SITE`.

    Months and days are summed over April to July, or the file's `season` setting.
    """
    table, quantity = read_table(source, ANY_LABEL), Quantity("target", VOLUMES, tuple(VOLUME))
    found = [
        replace(series, needs=None, place=series.place if series.is_named else UNNAMED_SITE)
        for series in find_series(table, quantity, target)
    ]
    sites = unlisted_sites(places_of(found), _season(source))
    outcomes = seasonal_outcomes(found, sites, None, Screen())
    record = outcomes["outcome"].assign_coords(site=sites["site"]).rename(year="record_year")
    return record.dropna("record_year", how="all").assign_attrs(units=outcomes.attrs["units"])


def _season(source: TableSource) -> tuple[int, int]:
    if not (stated := source.settings.get("season")):
        return Hindcast().season
    try:
        return Hindcast.model_validate({"season": list(map(int, stated.split("-")))}).season
    except ValueError:
        raise InputError(f"{source}: ::season= needs months of one water year, as 10-9.") from None


def site_axis(table: Table) -> tuple[list[str], NDArray[np.int32]]:
    """The table's sites, and where each row stands among them."""
    if (column := table.find(*SITE)) is None:
        return [table.settings.get("id", UNNAMED_SITE)], np.zeros(len(table), dtype=np.int32)
    sites = table.identifiers(column)
    return sites, table.positions(column, sites)


def stated_unit(table: Table, columns: Sequence[str], declared: str | None) -> str:
    """The one unit that the columns' names, a column of units and the caller agree on."""
    unit_column = table.find(*UNIT)
    stated = [declared, *(table.identifiers(unit_column) if unit_column else ())]
    units = {unit_of(table, column, unit) for column in columns for unit in stated} - {UNKNOWN}
    if len(units) > 1:
        raise InputError(f"{table}: the volumes are in {format_list(sorted(units))}. Use one.")
    return units.pop() if units else UNKNOWN
