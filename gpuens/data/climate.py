"""A job's climate series: an index from a table, a box's mean, or every box of a search."""

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data import climate_fields
from gpuens.data.calendar import first_days, months_from_calendar, months_since_1970
from gpuens.data.climate_fields import field_by_month, stated_last_month
from gpuens.data.files import how_to_set
from gpuens.data.job import MAX_CLIMATE_MONTHS, Climate
from gpuens.data.netcdf import file_digest, is_netcdf
from gpuens.data.quality.dated import Naming, check_readings
from gpuens.data.quality.dated_rules import SERIES
from gpuens.data.quality.screen import Screen
from gpuens.data.tables import column_names
from gpuens.data.tables.grid import Grid
from gpuens.data.tables.read import read_table
from gpuens.data.tables.series import Quantity, Series, Step, find_series
from gpuens.data.tables.table import Table
from gpuens.data.tables.time_axis import TimeAxis
from gpuens.data.tables.years import last_months_of_years
from gpuens.data.units import UNKNOWN
from gpuens.errors import InputError, format_list

MAX_CANDIDATE_BOXES = 5000
MONTH_INITIALS = "JFMAMJJASOND"
SEASON = ("seas", "season")
OF_A_SEASON = "Each value stands for its season of months, and is dated by the last of them."
INDEX_STEMS = ("anom", "anomaly", "index", "value")
INDEX = Quantity("index", INDEX_STEMS, (UNKNOWN,), ids=())


def climate_records(name: str, climate: Climate, years: Integers, screen: Screen) -> xr.Dataset:
    """Read one [climate.NAME] of a job.

    The result has `climate NAME` on (climate_month, candidate NAME), with one candidate unless
    boxes are searched. A search adds their edges, as `boxes NAME`. The attributes give the file's
    `sha256`, and its `table` if it is one, or else the `months` of its maps.
    """
    source, months = climate.file, months_needed(years)
    records, candidates = xr.Dataset(coords={"climate_month": months}), f"candidate {name}"
    if not is_netcdf(source):
        table = read_table(source, (*column_names.YEAR, *column_names.DATE))
        if climate.box or climate.search:
            raise InputError(f"{source}: a box needs a NetCDF field, and this is a table.")
        index = _without_faults(index_by_month(table, screen), name, screen)
        values = index.reindex(months).to_numpy()[:, None]
        records.attrs |= {"sha256": table.digest, "table": table}
    else:
        field = field_by_month(source, months)
        values = np.empty((0, 1))
        if len(field):
            edges, values = _box_means(name, climate, field)
            if climate.search:
                records[f"boxes {name}"] = (candidates, "edge"), edges
        values = pd.DataFrame(values, field["month"].to_numpy()).reindex(months).to_numpy()
        records.attrs |= {"sha256": file_digest(source), "months": field["month"].to_numpy()}
    if np.isnan(values[-12 * (len(years) + 1) :]).all():
        raise InputError(
            f"{source}: it has no value in the job's years, {years[0]} to {years[-1]}."
        )
    return records.assign({f"climate {name}": (("climate_month", candidates), values)})


def _without_faults(index: "pd.Series[float]", name: str, screen: Screen) -> "pd.Series[float]":
    days = first_days(index.index.to_numpy(np.int64)).astype(np.int64)
    naming = Naming(name, [None], is_monthly=True)
    values = np.asarray(index, np.float64)
    return index.mask(check_readings(0 * days, days, days, values, SERIES, naming, screen))


def months_needed(years: Integers) -> range:
    """List the months since 1970 that predictors for these water years could use.

    They run from the longest lag before the first year to the end of the last.
    """
    first, end = months_since_1970([years[0], years[-1] + 1])
    return range(first - 3 * MAX_CLIMATE_MONTHS, end)


def _box_means(name: str, climate: Climate, field: xr.DataArray) -> tuple[Floats, Floats]:
    """Return the edges (box, 4) and means (month, box) of the job's box, or of all it searches."""
    if climate.box:
        edges = np.array([climate.box])
        means = climate_fields.area_mean(climate_fields.cells_in_box(field, climate.box))[:, None]
    elif climate.search:
        region = climate_fields.field_extent(field) if climate.search is True else climate.search
        edges, means = searched_boxes(field, region, climate.size, str(climate.file))
    else:
        raise InputError(
            f"{climate.file}: a field needs box = [west, east, south, north] or search = true, "
            f"under [climate.{name}]."
        )
    if np.isnan(means).all():
        west, east, south, north = climate_fields.field_extent(field)
        raise InputError(
            f"{climate.file}: no cell with data lies in the box of [climate.{name}]. The field "
            f"runs from {west:g} to {east:g}°E and {south:g} to {north:g}°N."
        )
    return edges, means


def searched_boxes(
    field: xr.DataArray, region: climate_fields.Box, size: tuple[float, float], name: str
) -> tuple[Floats, Floats]:
    """Return the `candidate_boxes` of a region, unless they would be too many."""
    # Boxes overlap by half both ways, so four cover each point.
    count = 4 * climate_fields.box_width(region) * (region[3] - region[2]) / (size[0] * size[1])
    if count > MAX_CANDIDATE_BOXES:
        raise InputError(
            f"{name}: the search has about {count:,.0f} boxes, over the limit of "
            f"{MAX_CANDIDATE_BOXES:,}. Give a larger size or a smaller region."
        )
    return climate_fields.candidate_boxes(field, region, size)


def index_by_month(table: Table, screen: Screen) -> "pd.Series[float]":
    """Read a climate index, with each value under its last month, in months since 1970."""
    default_column = None if "column" in table.settings else table.find("NINO3.4 ANOM")
    all_series = find_series(table, INDEX, default_column)
    if len(all_series) > 1 and not all_series[0].across:
        names = [series.column for series in all_series]
        raise InputError(
            f"{table}: it has several indices: {format_list(names)}. "
            f"{how_to_set('column', names[-1])} to choose."
        )
    columns = [screen.split(table, series.column) for series in all_series]
    last_months = [_last_months(series) for series in all_series]
    if any(suspects.rows.size for _, suspects in columns):
        screen.judge_series(columns, last_months, {0: ""}, [0 * months for months in last_months])
    parts = []
    for series, months, (values, _) in zip(all_series, last_months, columns, strict=True):
        distinct, row = np.unique(months, return_inverse=True)
        filled = Grid(table, (row,), distinct.shape).fill(series.column, values)
        parts.append(pd.Series(filled, distinct))
    return pd.concat(parts).dropna().sort_index()


def _last_months(series: Series) -> Integers:
    """Return the last month that each row's value covers, in months since 1970."""
    table = series.table
    if table.find(*SEASON):
        return months_of_seasons(table)
    step, times = series.times
    if step is Step.MONTH:
        return times
    if step is Step.DAY:
        raise InputError(f"{table}: an index needs one value a month, and this has several.")
    return last_months_of_years(table, times, stated_last_month(table.source))


def has_running_seasons(table: Table) -> bool:
    """Tell whether a table's rows are several seasons of the year, such as DJF and JFM."""
    seasons = set(table.texts(column)) if (column := table.find(*SEASON)) else set()
    return len(seasons) > 1 and all(text.upper() in 2 * MONTH_INITIALS for text in seasons)


def months_of_seasons(table: Table) -> Integers:
    """Return the last month of each row's season, in months since 1970."""
    column = table.require(*SEASON)
    ends = [_season_end(table, row, column, text) for row, text in enumerate(table.texts(column))]
    months = months_from_calendar(table.years(table.require(*column_names.YEAR)), ends)
    table.time_axis = TimeAxis.of("month", months, meaning=OF_A_SEASON)
    return months


def _season_end(table: Table, row: int, column: str, initials: str) -> int:
    """Return the last month of a season such as DJF, with 1 for January of the row's year.

    A season is listed under the year of its middle month, so DJF ends in month 2 and NDJ in 13.
    """
    first = (2 * MONTH_INITIALS).find(initials.upper())
    if first < 0 or len(initials) < 3:
        table.raise_at(row, column, f"'{initials}' is not a season such as DJF")
    before_middle = len(initials) // 2
    after_middle = len(initials) - 1 - before_middle
    middle_month = (first + before_middle) % 12 + 1
    return middle_month + after_middle
