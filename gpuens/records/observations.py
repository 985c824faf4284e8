"""A table of what happened, to score forecasts against."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from gpuens.errors import InputError, listing
from gpuens.records.grids import Grid
from gpuens.records.screening import Screen
from gpuens.records.table import SITE, YEAR, Table
from gpuens.records.table_files import read_table
from gpuens.records.units import UNKNOWN, split_unit, unit_of

OBSERVED_STEMS = ("observed", "observed_volume", "obs", "volume")
UNNAMED_SITE = ""


def read_observations(path: Path, target: str | None) -> xr.DataArray:
    """On (site, record_year). A table with no site column is one site, `UNNAMED_SITE`."""
    table = read_table(path, YEAR)
    year_column = table.require(*YEAR)
    column = table.require(target) if target else _observed_column(table, year_column)
    sites, site = site_axis(table)
    years, year = np.unique(table.years(year_column), return_inverse=True)
    grid = Grid(table, (site, year), (len(sites), len(years)))
    return xr.DataArray(
        grid.fill(column, Screen().values(table, column)),
        {"site": sites, "record_year": years},
        ("site", "record_year"),
        attrs={"units": stated_unit(table, [column], None)},
    )


def site_axis(table: Table) -> tuple[list[str], NDArray[np.int32]]:
    """The table's sites, and where each row stands among them."""
    if (column := table.find(*SITE)) is None:
        return [UNNAMED_SITE], np.zeros(len(table.frame), dtype=np.int32)
    sites = table.identifiers(column)
    return sites, table.positions(column, sites)


def stated_unit(table: Table, columns: Sequence[str], declared: str | None) -> str:
    """The one unit that the columns' names, a column of units and the caller agree on."""
    unit_column = table.find("units", "unit", "unit_code")
    stated = [declared, *(table.identifiers(unit_column) if unit_column else ())]
    units = {unit_of(table, column, unit) for column in columns for unit in stated} - {UNKNOWN}
    if len(units) > 1:
        raise InputError(f"{table.path}: the volumes are in {listing(sorted(units))}. Use one.")
    return units.pop() if units else UNKNOWN


def _observed_column(table: Table, year_column: str) -> str:
    others = [name for name in table.headers if name not in (year_column, table.find(*SITE))]
    for stem in OBSERVED_STEMS:
        if len(found := [name for name in others if split_unit(name)[0] == stem]) == 1:
            return found[0]
    if len(others) == 1:
        return others[0]
    raise InputError(
        f"{table.path}: which column holds the observed volumes? Name it like 'volume_kaf', or "
        f"give --target with one of: {listing(others) or 'none'}."
    )
