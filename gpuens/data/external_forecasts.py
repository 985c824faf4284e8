"""Forecasts made elsewhere: tables of quantiles, exceedance levels, members or single values."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data.files import TableSource, how_to_set, warn_of_unused_settings
from gpuens.data.flows import UNNAMED_SITE
from gpuens.data.forecast_dates import issues_and_years
from gpuens.data.job import in_water_year_order
from gpuens.data.quality.codes import site_ceilings
from gpuens.data.quality.screen import Screen
from gpuens.data.seasons import SEASON_COLUMNS, season_axes, stated_seasons
from gpuens.data.sites import site_axis
from gpuens.data.tables.column_names import ISSUE_DATE, SITE, UNIT, YEAR, is_among, unit_of
from gpuens.data.tables.grid import Grid
from gpuens.data.tables.read import read_table
from gpuens.data.tables.series import likeliest_columns, require_values, value_columns
from gpuens.data.tables.table import Table
from gpuens.data.tables.years import warn_of_assumed_dates
from gpuens.data.units import UNKNOWN, VOLUME, split_unit
from gpuens.errors import InputError, format_count, format_list

EXCEEDANCE_WORDS = {"f", "exceedance", "exceedence", "exc", "poe"}
QUANTILE_WORDS = {"q", "quantile", "percentile", "non", "nonexceedance"}
MEMBER_WORDS = {"m", "member", "ens", "trace"}
NEUTRAL_WORDS = {"p", "th", "pct", "percent", "chance", "forecast", "volume", "probability"}
VALUE_STEMS = ("forecast", "forecast_volume", "volume", "value", "median", "point", "prediction")
MAX_VALUES = 200_000_000

log = logging.getLogger(__name__)


class Convention(Enum):
    """What the numbers that label a table's forecasts mean."""

    QUANTILE = "quantiles"
    EXCEEDANCE = "exceedance levels"
    UNSTATED = "levels"
    MEMBER = "members"


@dataclass(frozen=True)
class _NumberedColumn:
    header: str
    convention: Convention
    number: float  # a probability between 0 and 1, or a member's number


LEVEL_COLUMNS = {
    Convention.QUANTILE: ("quantile", "percentile", "non_exceedance"),
    Convention.EXCEEDANCE: ("exceedance", "exceedance_probability", "exceedance_percent"),
    Convention.UNSTATED: ("level", "probability"),
    Convention.MEMBER: ("member", "ensemble_member", "realization", "trace"),
}


@dataclass(frozen=True)
class _Layout:
    """Where a table keeps each level or member."""

    convention: Convention
    numbers: Floats  # the levels or members, rising
    columns: dict[str, Integers]  # for each column of values, its rows' indices into `numbers`


def read_forecasts(source: TableSource, units: str | None) -> xr.Dataset:
    """Read `quantile` on (site, issue, year, level), or `volume` on (..., member).

    Absent forecasts are NaN. Exceedance levels become quantiles, and a single value the median.
    """
    path, table = source.path, read_table(source, (*ISSUE_DATE, *YEAR, *SITE))
    layout = _layout(table)
    sites, site = site_axis(table, UNNAMED_SITE)
    row_issues, row_years = issues_and_years(table)
    warn_of_assumed_dates([table])
    issues = list(in_water_year_order(np.unique(row_issues).tolist()))
    years, year = np.unique(row_years, return_inverse=True)
    indices = (site, pd.Index(issues).get_indexer(pd.Index(row_issues)), year)
    shape = (len(sites), len(issues), len(years), len(layout.numbers))
    if (size := np.prod(shape, dtype=float)) > MAX_VALUES:
        raise InputError(
            f"{path}: its sites, issue dates, years and {layout.convention.value} make "
            f"{size:,.0f} values, over the limit of {MAX_VALUES:,}. Split the file by site."
        )
    values = np.full(shape, np.nan)
    screen = Screen()
    columns = {column: screen.split(table, column) for column in layout.columns}
    others = np.stack([numbers for numbers, _ in columns.values()])
    extremes = np.concatenate([np.fmin.reduce(others), np.fmax.reduce(others)])  # of each row
    for column, position in layout.columns.items():
        numbers, suspects = columns[column]
        if (rows := suspects.rows).size:
            ceiling = site_ceilings(extremes, np.tile(site, 2), suspects)
            numbers[rows] = screen.judge(suspects, ceiling, sites, site[rows])
        first, count = int(position.min()), int(np.ptp(position)) + 1
        grid = Grid(table, (*indices, position - first), (*shape[:3], count))
        values[..., first : first + count] = grid.fill(column, numbers)
    screen.log_counts()
    if np.isnan(values).all():
        raise InputError(f"{path}: every forecast is blank or a missing-value code.")

    axes = {"site": sites, "issue": issues, "year": years}
    coordinates = axes | season_axes(stated_seasons(table, sites, column=""))
    attributes = {"units": _stated_unit(table, list(layout.columns), units)}
    warn_of_unused_settings(source)
    if layout.convention is Convention.MEMBER:
        return xr.Dataset({"volume": ((*axes, "member"), values, attributes)}, coordinates)
    levels = layout.numbers
    if _is_exceedance(path, layout.convention, values):
        levels, values = 1 - levels[::-1], values[..., ::-1]
    is_below_a_lower_level = np.fmax.accumulate(values, axis=-1) > values
    if crossed := int(is_below_a_lower_level.any(axis=-1).sum()):
        log.warning(
            f"{path}: the quantiles cross in {format_count(crossed, 'forecast')}. The quantile "
            "loss takes them as given, and the other scores in rising order."
        )
    return xr.Dataset(
        {"quantile": ((*axes, "level"), values, attributes)},
        coordinates | {"level": levels.round(6)},
    )


def _layout(table: Table) -> _Layout:
    """Find the table's forecasts: in the one column that its settings name, or else by name."""
    if name := table.settings.get("column"):
        column = require_values(table, name, _value_columns(table))
        return _wide_layout(table, [column]) or _long_layout(table, column)
    return _wide_layout(table, table.headers) or _long_layout(table, _only_value_column(table))


def _wide_layout(table: Table, headers: Sequence[str]) -> _Layout | None:
    """Recognise a column for each level or member, among some headers."""
    numbered = [column for header in headers if (column := _numbered_column(header))]
    if not numbered:
        return None
    numbered.sort(key=lambda column: column.number)
    numbers = np.array([column.number for column in numbered])
    if len({column.convention for column in numbered}) > 1 or not np.diff(numbers).all():
        raise InputError(
            f"{table.path}: the columns {format_list(column.header for column in numbered)} are "
            "not one set of quantiles, exceedance levels or members. Keep one set."
        )
    rows = len(table)
    columns = {column.header: np.full(rows, index) for index, column in enumerate(numbered)}
    return _Layout(numbered[0].convention, numbers, columns)


def _numbered_column(header: str) -> _NumberedColumn | None:
    """Read a level or a member's number from a header, or return None.

    `volume_10` and `q0.1` are the 0.1 quantile, as is `f90`; `10%` could be either end.
    """
    name = split_unit(header)[0]
    numbers, words = re.findall(r"\d+(?:_\d+)?", name), set(re.findall(r"[^\W\d_]+", name))
    keywords = words - NEUTRAL_WORDS
    if len(numbers) != 1 or keywords - EXCEEDANCE_WORDS - QUANTILE_WORDS - MEMBER_WORDS:
        return None
    number = float(numbers[0].replace("_", "."))
    if keywords & MEMBER_WORDS:
        return _NumberedColumn(header, Convention.MEMBER, number)
    if not 0 < number < 100:
        return None
    if keywords & QUANTILE_WORDS or words == {"volume"}:
        convention = Convention.QUANTILE
    else:
        convention = Convention.EXCEEDANCE if keywords else Convention.UNSTATED
    return _NumberedColumn(header, convention, number if number < 1 else number / 100)


def _value_columns(table: Table) -> list[str]:
    """List the columns that could hold forecasts."""
    labels = (*ISSUE_DATE, "issue", *SEASON_COLUMNS, *chain(*LEVEL_COLUMNS.values()))
    return [header for header in value_columns(table) if not is_among(header, labels)]


def _only_value_column(table: Table) -> str:
    """Return the one column that is named as forecasts are."""
    named = [header for header in table.headers if split_unit(header)[0] in VALUE_STEMS]
    if len(named) != 1:
        offered = likeliest_columns(table, named or _value_columns(table), tuple(VOLUME))
        raise InputError(
            f"{table.path}: {'more than one' if named else 'no'} column of forecasts among "
            f"{format_list(table.headers)}. Name quantiles like 'volume_10', exceedance levels "
            "like 'f90', or one value 'forecast_kaf'."
            + (f" {how_to_set('column', offered[0])} to choose one." if offered else "")
        )
    return named[0]


def _long_layout(table: Table, values: str) -> _Layout:
    """Recognise a table with one column of `values`, and perhaps one of levels or members."""
    for convention, names in LEVEL_COLUMNS.items():
        if column := table.find(*names):
            is_member = convention is Convention.MEMBER
            labels = table.positions(column, table.identifiers(column))
            row_numbers = labels.astype(float) if is_member else _probabilities(table, column)
            numbers, position = np.unique(row_numbers, return_inverse=True)
            return _Layout(convention, numbers, {values: position})
    medians = {values: np.zeros(len(table), dtype=np.int64)}
    return _Layout(Convention.QUANTILE, np.array([0.5]), medians)


def _probabilities(table: Table, column: str) -> Floats:
    """Read a column of levels, which are percentages if any is above 1."""
    levels = table.numbers(column)
    probabilities = levels / 100 if (levels > 1).any() else levels
    if (wrong := ~((probabilities > 0) & (probabilities < 1))).any():
        table.raise_at(
            int(wrong.argmax()), column, "a level must lie between 0 and 1, or 0 and 100"
        )
    return probabilities


def _is_exceedance(path: Path, convention: Convention, values: Floats) -> bool:
    """Tell whether the levels are exceedance probabilities, and check the names against that.

    Volumes rise with a quantile's level, and fall with the probability of exceedance.
    """
    rising = np.count_nonzero(np.fmin.accumulate(values, axis=-1) < values)
    falling = np.count_nonzero(np.fmax.accumulate(values, axis=-1) > values)
    if convention is Convention.UNSTATED:
        return bool(falling > rising)
    named_exceedance = convention is Convention.EXCEEDANCE
    contradicts_name = rising > falling if named_exceedance else falling > rising
    if contradicts_name:
        raise InputError(
            f"{path}: the columns name {convention.value}, but the volumes "
            f"{'rise' if named_exceedance else 'fall'} as the level rises. The dry end is the 0.1 "
            "quantile ('q10'), which is 90% exceedance ('f90'). Rename the columns."
        )
    return named_exceedance


def _stated_unit(table: Table, columns: Sequence[str], declared: str | None) -> str:
    """Return the one unit that the columns' names, a column of units and the caller agree on."""
    unit_column = table.find(*UNIT)
    stated = [declared, *(table.identifiers(unit_column) if unit_column else ())]
    units = {unit_of(table, column, unit) for column in columns for unit in stated} - {UNKNOWN}
    if len(units) > 1:
        raise InputError(f"{table}: the volumes are in {format_list(sorted(units))}. Use one.")
    return units.pop() if units else UNKNOWN
