"""A job's [series.NAME]: the sites and dates of its rows, and the day from which each is usable."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Integers
from gpuens.data import calendar
from gpuens.data.climate_fields import stated_last_month
from gpuens.data.job import JobSpec, UserSeries
from gpuens.data.known_values import DatedRows, known_values
from gpuens.data.quality import Screen
from gpuens.data.tables import column_names
from gpuens.data.tables.cells import names_no_day
from gpuens.data.tables.grid import MAX_CELLS
from gpuens.data.tables.identifiers import check_leading_zeros, matched_positions
from gpuens.data.tables.series import (
    Quantity,
    Series,
    Step,
    find_series,
    places_of,
    times_across,
    value_columns,
)
from gpuens.data.tables.table import Table
from gpuens.data.units import UNKNOWN
from gpuens.errors import InputError, format_count, format_list

KNOWN_ON = "known_on"
DEFAULT_LAG_DAYS = 1
ALL_SITES = ""  # the place of a series that is not by site
MIN_SHARE_OF_DATES = 0.8  # that are a month's first, middle or last day, if dates stand for months

log = logging.getLogger(__name__)


def series_records(
    name: str, tables: Sequence[Table], job: JobSpec, records: xr.Dataset, screen: Screen
) -> tuple[xr.Dataset, list[Series]]:
    """Read one [series.NAME] of a job. Also return the columns that it came from.

    The result has `series NAME` (site, issue, year), the value known on each issue date, and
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

    values, due = np.full((len(sites), days.size), np.nan), np.full(len(sites), np.nan)
    places, starts = np.unique(place, return_index=True)
    for site, start, stop in zip(places, starts, [*starts[1:], len(place)], strict=True):
        into = slice(None) if ALL_SITES in position else site
        values[into], due[into] = known_values(rows[start:stop], settings, days.ravel())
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
        f"series {name}": (("site", "issue", "year"), values.reshape(-1, *days.shape)),
        f"due {name}": ("site", due),
    }
    return xr.Dataset(variables, coords={"issue": list(job.issues)}), columns


# Columns and sites


def _find_columns(
    section: str, table: Table, settings: UserSeries, sites: list[str]
) -> list[Series]:
    """Find the column of values, or else a column for each month, year or site."""
    known_on, id_column = _known_on_column(table, settings), table.find(*column_names.ANY_SITE)
    chosen = table.settings.get("column") or settings.column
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
                f"has: {format_list(table.headers)}."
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
            f"{odd[0].table}: it names no site, and the other files of {section} do. Add "
            "::id=SITE to the file's name, or make it a series of its own."
        )
    check_leading_zeros(places, str(first), sites, "the job's sites")
    if max(position.values()) < 0:
        advice = " To use it at every site, set for_all_sites = true." * (len(places) == 1)
        raise InputError(
            f"{first}: {section} has none of the job's sites, such as '{sites[0]}', but "
            f"{format_list(places, 4)}.{advice}"
        )
    return [one for one in columns if one.id_column or position[one.place] >= 0], position


def _sorted_rows(
    section: str,
    columns: list[Series],
    position: dict[str, int],
    settings: UserSeries,
    screen: Screen,
) -> tuple[Integers, DatedRows]:
    """Gather the distinct rows that have a value, by site, date and then the day they are known."""
    dater, parts = _Dater(section, settings, {}), []
    for one in columns:
        if one.id_column:
            site = one.table.positions(one.id_column, position).astype(np.int64)
        else:
            site = np.full(len(one.table), position[one.place])
        value = screen.values(one.table, one.column, wanted=site >= 0)
        is_kept = (site >= 0) & ~np.isnan(value)
        first, last, known = dater.days(one, is_kept)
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


# Dates


def _known_on_column(table: Table, settings: UserSeries) -> str | None:
    return table.require(settings.known_on) if settings.known_on else table.find(KNOWN_ON)


@dataclass(frozen=True)
class _Dater:
    """Dates the rows of one series, and notes what it had to assume."""

    section: str
    settings: UserSeries
    notes: dict[str, str]  # by subject, so that many files or columns say each thing once

    def days(self, series: Series, wanted: Booleans) -> tuple[Integers, Integers, Integers]:
        """Return the first and last day that each row is about, and its first usable day."""
        table, lag = series.table, self.settings.lag_days
        column = _known_on_column(table, self.settings)
        first, last = self._period(series, column)
        known = last + (DEFAULT_LAG_DAYS if lag is None else lag)
        if column is None:
            if lag == 0:
                self._note(
                    "lag",
                    table,
                    "has lag_days = 0, so it uses a row on its own day. That is fair only if the "
                    "value is known before the day starts",
                )
            return first, last, known

        stated = table.dates(column, may_be_blank=True)
        is_blank = np.isnat(stated)
        if lag is None and (is_blank & wanted).any():
            cause = "the date is missing. Fill it in, or give 'lag_days' for such rows"
            table.raise_at(int((is_blank & wanted).argmax()), column, cause)
        if lag is not None:
            self._note("both", table, f"follows '{column}', and 'lag_days' only where it is blank")
        known = np.where(is_blank, known, stated.astype(np.int64))
        if (is_early := wanted & ~is_blank & (known < last)).any():
            self._note(
                "early",
                table.locate(int(is_early.argmax())),
                f"has {format_count(int(is_early.sum()), 'row')} whose '{column}' comes before "
                "the row's own period ends. That is right for an outlook. If they are "
                "observations, the hindcast will see the future",
            )
        return first, last, known

    def _note(self, subject: str, where: object, text: str) -> None:
        self.notes.setdefault(subject, f"{where}: {self.section} {text}.")

    def _period(self, series: Series, known_on: str | None) -> tuple[Integers, Integers]:
        table = series.table
        year, month = table.find(*column_names.YEAR), table.find(*column_names.MONTH)
        date = table.find(*column_names.DATE) or (None if year else month)
        if date and not series.across:
            days = table.dates(date).astype(np.int64)
            if table.all_cells(date, names_no_day):
                return _whole_months(days, np.ones(len(days), dtype=bool))
            return _whole_months(days, self._stand_for_months(table, days, known_on))
        issued = table.find(*column_names.ISSUE_DATE) or (None if year else known_on)
        if issued and not (month or series.across):
            days = table.dates(issued).astype(np.int64)
            return days, days
        step, times = series.times()
        if step is Step.DAY:
            return _whole_months(times, self._stand_for_months(table, times, known_on))
        first_month = last_month = times
        if step is Step.YEAR:
            last_month = _last_months_of_years(table, times, known_on)
            first_month = last_month - 11
        first, after = map(calendar.first_days, (first_month, last_month + 1))
        return first.astype(np.int64), after.astype(np.int64) - 1

    def _stand_for_months(self, table: Table, days: Integers, known_on: str | None) -> Booleans:
        """Flag the dates that stand for their whole month, and not for one day.

        Programs label a month's mean with its first, middle or last day. To take the first two
        for days would let the rest of the month leak, so a run of such dates is taken for months.
        """
        if self.settings.dated_by:
            return np.full(len(days), self.settings.dated_by == "month")
        distinct, row = np.unique(days, return_inverse=True)
        month = calendar.months_from_dates(distinct.astype("datetime64[D]"))
        day = distinct - calendar.first_days(month).astype(np.int64) + 1
        labels = {
            "first": day == 1,
            "middle": (day >= 14) & (day <= 17),
            "last": day == calendar.month_lengths(month),
        }
        label, is_label = max(labels.items(), key=lambda item: item[1].sum())
        as_days = np.zeros(len(days), dtype=bool)
        if is_label.mean() < MIN_SHARE_OF_DATES:
            return as_days
        if known_on:  # nothing can leak, and a value that is known within its month is a day's
            month_ends = calendar.first_days(month + 1)[row] - 1
            if (table.dates(known_on, may_be_blank=True) < month_ends).any():
                return as_days
        is_risky = label != "last" and not known_on
        if (np.diff(month) == 1).any() and (label != "middle" or np.diff(month).all()):
            if is_risky:
                self._note(
                    "months",
                    table,
                    f"is dated by the {label} of each month, so a row is taken as its whole "
                    "month's, and is used once the month is over. To say which it is, set "
                    'dated_by = "day" or "month"',
                )
            return np.asarray(is_label[row])
        if is_risky and label == "first":
            if set(month % 12 + 1) in ({1}, {10}):
                raise InputError(
                    f"{table}: {self.section} is dated by the first day of each year. If a row is "
                    "its whole year's, give a column 'water_year' or 'calendar_year' in place of "
                    'the date. Or else set dated_by = "day" or "month".'
                )
            self._note(
                "days",
                table,
                "is dated by the first of a month, and a row is taken as that one day's. To say "
                'which it is, set dated_by = "day" or "month"',
            )
        return as_days


def _whole_months(days: Integers, is_month: Booleans) -> tuple[Integers, Integers]:
    """Return the first and last day of each date's month where `is_month`, or else the date."""
    if not is_month.any():
        return days, days
    month = calendar.months_from_dates(days.astype("datetime64[D]"))
    first, after = (calendar.first_days(month + n).astype(np.int64) for n in (0, 1))
    return np.where(is_month, first, days), np.where(is_month, after - 1, days)


def _last_months_of_years(table: Table, years: Integers, known_on: str | None) -> Integers:
    """Return the month since 1970 with which each year ends. A bare 'year' does not say."""
    if "last_month" not in table.settings:
        if table.find("calendar_year"):
            return calendar.months_from_calendar(years, 12)
        if known_on or table.find(*column_names.WATER_YEAR):
            return calendar.months_from_calendar(years, 9)
    position = calendar.month_position(stated_last_month(table.source))
    return calendar.months_since_1970(years, position)
