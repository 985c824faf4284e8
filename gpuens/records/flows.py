"""Each site's seasonal outcomes, monthly natural volumes and daily gauged flow."""

import logging

import numpy as np
import xarray as xr

from gpuens.errors import counted, listing
from gpuens.job.schema import Job
from gpuens.records.grids import Grid, year_axis
from gpuens.records.screening import LARGEST_CFS, LARGEST_KAF, LARGEST_NUMBER, Screen
from gpuens.records.sites import refuse_lost_zeros
from gpuens.records.spellings import plain_name
from gpuens.records.stations import daily_grid
from gpuens.records.table import SITE, YEAR, Table
from gpuens.records.units import FLOW, VOLUME, Quantity, require_quantity, split_unit, unit_of
from gpuens.water_year import month_position

log = logging.getLogger(__name__)


def seasonal_outcomes(table: Table, sites: list[str], job: Job, screen: Screen) -> xr.Dataset:
    declared = job.data.units.target
    if job.data.target:
        column = table.require(job.data.target)
        target = Quantity(column, unit_of(table, column, declared))
    else:
        target = require_quantity(table, ("volume",), VOLUME, declared, "target")
    site = _site_positions(table, sites)
    most = LARGEST_KAF / VOLUME[target.unit] if target.unit in VOLUME else LARGEST_NUMBER
    values = screen.values(table, target.column, 1.0, -most, most, site >= 0)
    row_years = table.years(table.require(*YEAR))
    years, forecast_years = year_axis(
        table, row_years, (site >= 0) & ~np.isnan(values), job.hindcast
    )
    grid = Grid(table, (site, row_years - years[0]), (len(sites), len(years)))
    if absent := [sites[index] for index in np.setdiff1d(np.arange(len(sites)), site)]:
        log.warning(f"{table.path}: no rows for {counted(len(absent), 'site')}: {listing(absent)}.")
    return xr.Dataset(
        {"outcome": (("site", "year"), grid.fill(target.column, values))},
        coords={"year": years},
        attrs={
            "units": target.unit,
            "forecast_years": forecast_years,
            "sums_its_months": target.unit in VOLUME and split_unit(target.column)[0] == "volume",
        },
    )


def monthly_volumes(table: Table, records: xr.Dataset, job: Job, screen: Screen) -> xr.Variable:
    """(site, month from October, water year), in the outcome's unit if that is a volume."""
    volume = require_quantity(table, ("volume",), VOLUME, job.data.units.monthly, "monthly")
    sites, years = records["site"].to_numpy().tolist(), records["year"].to_numpy()
    year_column, month = table.require(*YEAR), table.integers(table.require("month"), 1, 12)
    row_years = table.years(year_column)
    if plain_name(year_column) == "year":  # a calendar year, unless named as a water year
        row_years = row_years + (month >= 10)
    indices = (_site_positions(table, sites), month_position(month), row_years - years[0])
    grid = Grid(table, indices, (len(sites), 12, len(years)))
    kaf = VOLUME.get(records.attrs["units"], 1.0)
    factor, most = VOLUME[volume.unit] / kaf, LARGEST_KAF / kaf
    values = screen.values(table, volume.column, factor, -most, most, grid.inside)
    return xr.Variable(("site", "month", "year"), grid.fill(volume.column, values))


def daily_flows(table: Table, records: xr.Dataset, job: Job, screen: Screen) -> xr.Variable:
    """(day, site, year) in cubic feet a second."""
    stems = ("flow", "discharge")
    flow = require_quantity(table, stems, FLOW, job.data.units.daily_flow, "daily_flow")
    sites, years = records["site"].to_numpy().tolist(), records["year"].to_numpy()
    grid = daily_grid(table, _site_positions(table, sites), len(sites), years)
    factor = FLOW[flow.unit]
    values = screen.values(table, flow.column, factor, -LARGEST_CFS, LARGEST_CFS, grid.inside)
    return xr.Variable(("day", "site", "year"), grid.fill(flow.column, values))


def _site_positions(table: Table, sites: list[str]) -> np.ndarray:
    column = table.require(*SITE)
    position = table.positions(column, sites)
    if (position < 0).any():
        refuse_lost_zeros(table.identifiers(column), str(table.path), sites, "the table of sites")
    return position
