"""Records from a table of prepared predictors, with one row for each year (and site)."""

import logging
import re

import numpy as np
import xarray as xr

from gpuens.backends.base import Integers
from gpuens.data.job import JobSpec, in_water_year_order
from gpuens.data.quality.codes import is_suspect_code
from gpuens.data.quality.screen import Screen
from gpuens.data.seasons import stated_seasons, with_stated_seasons
from gpuens.data.sites import site_axis
from gpuens.data.tables.column_names import DATE, SITE, YEAR, is_among, unit_of
from gpuens.data.tables.grid import Grid, year_axis
from gpuens.data.tables.series import require_values
from gpuens.data.tables.table import Table
from gpuens.data.tables.years import labelled_years, years_of_dates
from gpuens.errors import InputError, format_list

MAX_TABLE_PREDICTORS = 200
UNNAMED = re.compile(r"Unnamed: \d+")  # what pandas calls a column of row numbers

log = logging.getLogger(__name__)


def table_records(table: Table, job: JobSpec, screen: Screen, until: int = 0) -> xr.Dataset:
    """Read `outcome` (site, year) and `predictor_table` (site, column, year) from one table.

    `known` (issue, column) marks the predictors that each issue date may use, and `known_last`
    those of the last date for which the job lists any. `first_known` ranks them by their first
    date. Later rows are kept `until` that year.
    """
    year_column, site_column = table.require(*YEAR, *DATE), table.find(*SITE)
    target = require_values(table, job.data.target or "")
    if target in (year_column, site_column):
        raise InputError(f"{table.path}: '{target}' labels the rows, and cannot be the target.")
    known = _known_columns(table, job, target, labels=(year_column, site_column))
    columns = list(dict.fromkeys(column for names in known.values() for column in names))
    if len(columns) > MAX_TABLE_PREDICTORS:
        raise InputError(
            f"{table.path}: {len(columns)} predictors is over the limit of {MAX_TABLE_PREDICTORS}."
        )

    row_years = _row_years(table, year_column, job.hindcast.season)
    outcomes = screen.values(table, target)
    years, forecast_years = year_axis(
        table, row_years, row_years[~np.isnan(outcomes)], job.hindcast
    )
    years = np.arange(years[0], max(years[-1], min(until, row_years.max())) + 1)
    sites, row_sites = site_axis(table, table.path.stem)
    grid = Grid(table, (row_sites, row_years - years[0]), (len(sites), len(years)))
    outcome = grid.fill(target, outcomes)
    is_coded = is_suspect_code(table.numbers(target))
    screen.coded_outcomes += zip(row_sites[is_coded], row_years[is_coded], strict=True)
    predictors = np.empty((len(sites), len(columns), len(years)))
    for index, column in enumerate(columns):
        predictors[:, index] = grid.fill(column, screen.values(table, column))

    # A date with no list of its own, as a job with series may have, keeps that of the date before.
    is_known = {}
    listed: list[str] = []
    for issue in in_water_year_order((*known, *job.issues)):
        listed = known.get(issue, listed)
        is_known[issue] = np.array([column in listed for column in columns], dtype=bool)
    records = xr.Dataset(
        {
            "outcome": (("site", "year"), outcome),
            "may_be_code": (("site", "year"), screen.may_be_code(len(sites), years)),
            "predictor_table": (("site", "column", "year"), predictors),
            "known": (("issue", "column"), np.array([is_known[issue] for issue in job.issues])),
            "known_last": ("column", list(is_known.values())[-1]),
            "first_known": ("column", np.argmax(list(is_known.values()), axis=0)),
            "season_start": ("site", np.full(len(sites), job.hindcast.season[0])),
            "season_end": ("site", np.full(len(sites), job.hindcast.season[1])),
        },
        coords={"site": sites, "year": years, "issue": list(job.issues), "column": columns},
        attrs={
            "units": unit_of(table, target, job.data.units.target),
            "forecast_years": forecast_years,
        },
    )
    stated = stated_seasons(table, sites, target)
    of_volumes = {site: (season, table) for site, season in stated.items() if season}
    return with_stated_seasons(records, job.hindcast, {}, of_volumes)


def _row_years(table: Table, column: str, season: tuple[int, int]) -> Integers:
    """Return each row's water year, from a column of years or of one date a year."""
    if is_among(column, YEAR):
        return labelled_years(table, table.years(column))
    if (years := years_of_dates(table, table.dates(column), season)) is None:
        raise InputError(
            f"{table}: a table of predictors needs a row for each year, and '{column}' has several "
            "dates in one. Give it a column 'year'."
        )
    return years


def _known_columns(
    table: Table, job: JobSpec, target: str, labels: tuple[str | None, ...]
) -> dict[str, list[str]]:
    """List the headers of the predictors that are known on each issue date."""
    if job.data.predictors is None:
        others = [table.require(name) for name in table.headers if name not in (target, *labels)]
        others = [header for header in others if not UNNAMED.fullmatch(header)]
        if remarks := [header for header in others if table.is_all_text(header)]:
            log.warning(
                f"{table.path}: left out, since they hold no number: {format_list(remarks)}."
            )
        return {job.issues[0]: [header for header in others if header not in remarks]}
    known = {
        issue: [require_values(table, name) for name in names]
        for issue, names in job.data.predictors.items()
    }
    for issue, listed in known.items():
        if target in listed:
            raise InputError(
                f"{table.path}: the target '{target}' is listed among its own predictors for "
                f"{issue}, which would leak the answer."
            )
    return known
