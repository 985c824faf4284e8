"""A job's [series.NAME]: its columns, the sites of its rows, and its value on each issue date."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats, Integers
from gpuens.data import calendar
from gpuens.data.files import how_to_set
from gpuens.data.job import JobSpec, UserSeries
from gpuens.data.known_values import NEVER, DatedRows, known_values
from gpuens.data.quality.dated import Naming, check_readings
from gpuens.data.quality.dated_rules import SERIES
from gpuens.data.quality.screen import Screen
from gpuens.data.series_dates import KNOWN_ON, RowDater, known_on_column
from gpuens.data.tables import column_names
from gpuens.data.tables.grid import MAX_CELLS
from gpuens.data.tables.identifiers import check_leading_zeros, matched_positions
from gpuens.data.tables.series import (
    Quantity,
    Series,
    find_series,
    places_of,
    times_across,
    value_columns,
)
from gpuens.data.tables.table import Table
from gpuens.data.units import UNKNOWN
from gpuens.errors import InputError, format_count, format_list, warn_unused

ALL_SITES = ""  # the place of a series that is not by site

log = logging.getLogger(__name__)


def series_records(
    name: str, tables: Sequence[Table], job: JobSpec, records: xr.Dataset, screen: Screen
) -> tuple[xr.Dataset, list[Series]]:
    """Read one [series.NAME] of a job. Also return the columns that it came from.

    The result has `series NAME` (site, issue, year), the value known on each issue date, with
    the day of its `last NAME` row and whether the next is `late NAME`. It also has
    `due NAME` (site), the day since 1970 on which the row after the site's last is due.
    """
    settings, section = job.series[name], f"[series.{name}]"
    sites, years = records.indexes["site"].tolist(), records["year"].to_numpy()
    days = calendar.dates_of_issues(job.issues, years).astype(np.int64)
    if len(sites) * days.size * len(job.series) > MAX_CELLS:
        raise InputError(
            f"{section}: the job's series need over the limit of {MAX_CELLS:,} values. Run fewer "
            "sites, years or issue dates at a time."
        )
    columns = [one for table in tables for one in _find_columns(section, table, settings, sites)]
    columns, position = _matched_to_sites(section, columns, records)
    place, rows = _sorted_rows(section, columns, position, settings, screen)
    naming = Naming(
        name,
        [None] if ALL_SITES in position else sites,
        is_monthly=bool((rows.first < rows.last).all()),
    )
    is_sound = ~check_readings(place, rows.known, rows.last, rows.value, SERIES, naming, screen)
    place, rows = place[is_sound], rows[is_sound]

    values, due = np.full((len(sites), days.size), np.nan), np.full(len(sites), np.nan)
    last_day, is_late = np.full(values.shape, NEVER, np.int32), np.zeros(values.shape, bool)
    places, starts = np.unique(place, return_index=True)
    for site, start, stop in zip(places, starts, [*starts[1:], len(place)], strict=True):
        into = slice(None) if ALL_SITES in position else site
        known = known_values(rows[start:stop], settings, days.ravel())
        values[into], last_day[into], is_late[into], due[into] = known
    files = format_list(tables, 3)
    if np.isnan(values).all():
        first, last = np.array([rows.known.min(), rows.known.max()], "datetime64[D]")
        raise InputError(
            f"{files}: {section} has no value on any issue date of {years[0]} to {years[-1]}. Its "
            f"rows become usable from {first} to {last}. Check its dates, 'max_age_days' and any "
            "window."
        )
    if lacking := records.indexes["site"][np.isnan(values).all(axis=1)].tolist():
        log.warning(
            f"{files}: {section} has no value for {format_count(len(lacking), 'site')}, which "
            f"will do without it: {format_list(lacking)}."
        )
    variables = {
        f"{kind} {name}": (("site", "issue", "year"), array.reshape(-1, *days.shape))
        for kind, array in (("series", values), ("last", last_day), ("late", is_late))
    }
    dated = xr.Dataset(variables, coords={"issue": list(job.issues)})
    return dated.assign({f"due {name}": ("site", due)}), columns


def _find_columns(
    section: str, table: Table, settings: UserSeries, sites: list[str]
) -> list[Series]:
    """Find the column of values, or else a column for each month, year or site."""
    known_on, id_column = known_on_column(table, settings), table.find(*column_names.ANY_SITE)
    chosen = table.settings.get("column") or settings.column
    if settings.column and table.find(settings.column) != table.find(chosen or ""):
        warn_unused(f"{table}: {section} column", f"gives way to the file's own column, {chosen}")
    quantity = Quantity("series", (), (UNKNOWN,))
    if not chosen and not times_across(table):
        headers = [header for header in value_columns(table) if header != known_on]
        if headers and not id_column:
            wide = [one for one in find_series(table, quantity) if one.column != known_on]
            if max(matched_positions(places_of(wide), sites).values()) >= 0:
                return [replace(one, is_named=True) for one in wide]
        if len(headers) != 1:
            raise InputError(
                f"{table}: {section} needs 'column', to say which holds the values. The table "
                f"has: {format_list(headers) or 'no column of numbers'}."
            )
        chosen = headers[0]
    columns = find_series(table, quantity, chosen)
    if not settings.for_all_sites:
        return [replace(one, is_named="id" in table.settings) for one in columns]
    if id_column and len(ids := table.identifiers(id_column)) > 1:
        raise InputError(
            f"{table}: {section} is for all sites, but the table has several places: "
            f"{format_list(ids, 4)}."
        )
    return [replace(one, id_column=None, place=ALL_SITES, is_named=False) for one in columns]


def _matched_to_sites(
    section: str, columns: list[Series], records: xr.Dataset
) -> tuple[list[Series], dict[str, int]]:
    """Keep the columns about the job's sites, and map each place to its site's index, or to -1.

    Files that name no place are one series for all sites, unless there are several and some are
    named for a site.
    """
    sites, first = records.indexes["site"].tolist(), columns[0].table
    if len(units := {one.unit for one in columns} - {UNKNOWN}) > 1:
        raise InputError(f"{first}: {section} has values in {format_list(sorted(units))}. Use one.")
    places = places_of(columns)
    position = matched_positions(places, sites, records.attrs.get("usgs_id"))
    unnamed = [one for one in columns if not (one.id_column or one.is_named)]
    if len(unnamed) == len(columns) and (len(places) == 1 or max(position.values()) < 0):
        return [replace(one, place=ALL_SITES) for one in columns], {ALL_SITES: 0}
    if len(unnamed) < len(columns) and (odd := [u for u in unnamed if position[u.place] < 0]):
        raise InputError(
            f"{odd[0].table}: it names no site, and the other files of {section} do. "
            f"{how_to_set('id', sites[0])}, with its own site, or make it a series of its own."
        )
    check_leading_zeros(places, str(first), sites, "the job's sites")
    if max(position.values()) < 0:
        advice = " To use it at every site, set for_all_sites = true." * (len(places) == 1)
        raise InputError(
            f"{first}: {section} has none of the job's sites, such as '{sites[0]}', but "
            f"{format_list(places, 4)}.{advice}"
        )
    return [one for one in columns if one.id_column or position[one.place] >= 0], position


def _screened_columns(
    columns: list[Series], position: dict[str, int], dater: RowDater, screen: Screen
) -> list[tuple[Series, Integers, Floats]]:
    """Return each column with its rows' sites and values, which are NaN where they are missing."""
    sites = [
        one.table.positions(one.id_column, position).astype(np.int64)
        if one.id_column
        else np.full(len(one.table), position[one.place])
        for one in columns
    ]
    split = [
        screen.split(one.table, one.column, wanted=site >= 0)
        for one, site in zip(columns, sites, strict=True)
    ]
    if any(suspects.rows.size for _, suspects in split):
        known = []
        for one, site, (values, suspects) in zip(columns, sites, split, strict=True):
            is_dated = ~np.isnan(values)  # a code's row may leave its known_on blank
            is_dated[suspects.rows] = not known_on_column(one.table, dater.settings)
            known.append(dater.days(one, site, is_dated)[2])
        screen.judge_series(split, known, {index: id for id, index in position.items()}, sites)
    return list(zip(columns, sites, (values for values, _ in split), strict=True))


def _sorted_rows(
    section: str,
    columns: list[Series],
    position: dict[str, int],
    settings: UserSeries,
    screen: Screen,
) -> tuple[Integers, DatedRows]:
    """Gather the distinct rows that have a value, by site, date and then the day they are known."""
    dater, parts = RowDater(section, settings), []
    for one, site, value in _screened_columns(columns, position, dater, screen):
        is_kept = (site >= 0) & ~np.isnan(value)
        first, last, known = dater.days(one, site, ~np.isnan(value))
        parts.append([a[is_kept] for a in (site, first, last, known, value, np.arange(len(site)))])
    for note in dater.notes.values():
        log.warning(note)
    site, first, last, known, value, line = map(np.concatenate, zip(*parts, strict=True))
    if not len(site):
        raise InputError(f"{columns[0].table}: {section} has no value for any of the job's sites.")

    order = np.lexsort((first, known, last, site))
    site, rows = site[order], DatedRows(first, last, known, value)[order]
    repeats = (np.diff(site) == 0) & (np.diff(rows.last) == 0) & (np.diff(rows.known) == 0)
    if (clashes := np.flatnonzero(repeats & (np.diff(rows.value) != 0))).size:
        pair = order[clashes[0] : clashes[0] + 2]
        sources = np.searchsorted(np.cumsum([len(part[0]) for part in parts]), pair, side="right")
        one, other = (columns[source] for source in sources)
        where = f"{one.table.locate(line[pair[0]])} and {other.table.locate(line[pair[1]])}"
        raise InputError(
            f"{one.table.locate(*line[pair]) if one is other else where}: the same record twice, "
            f"with '{one.column}' as {value[pair[0]]:.12g} and {value[pair[1]]:.12g}. A revised "
            f"value needs a later '{KNOWN_ON}'."
        )
    is_distinct = np.append(True, ~repeats)
    return site[is_distinct], rows[is_distinct]
