"""Time series in a table, long or wide: their columns, and each row's place and time."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuens.backends.base import Floats, Integers
from gpuens.data import calendar
from gpuens.data.files import how_to_set
from gpuens.data.quality.codes import (
    MAX_RISE_IN_A_DAY,
    MAX_RISE_IN_A_MONTH,
    MAX_TIMES_THE_LARGEST,
    Suspects,
    ceiling_of,
    dated_ceilings,
    negative_dated_ceilings,
)
from gpuens.data.quality.screen import Screen
from gpuens.data.tables import column_names
from gpuens.data.tables.cells import compact_name, is_blank, month_number, unescape_formula
from gpuens.data.tables.column_names import column_meaning, is_among, meaning_of, unit_of
from gpuens.data.tables.grid import Grid
from gpuens.data.tables.headers import years_across
from gpuens.data.tables.identifiers import matched_positions
from gpuens.data.tables.quantities import other_quantity
from gpuens.data.tables.table import Table, in_blocks
from gpuens.data.tables.time_axis import TimeAxis
from gpuens.data.tables.years import (
    dated_months,
    doubt_from_first_days,
    labelled_years,
    year_column,
    years_of_dates,
)
from gpuens.data.units import DEPTH, UNKNOWN, known_unit
from gpuens.errors import InputError, format_list, suggestion

MIN_MONTH_COLUMNS = 3
POSITION = re.compile(r"(?i)latitude|longitude|elevation|elev_|(lat|lon|long)$")

# From a column's unit to the factor that converts it, and the minimum and maximum after that.
Limits = Callable[[str], tuple[float, float, float]]


class Step(IntEnum):
    """A series' time step. Its times are water years, or months or days since 1970."""

    YEAR = 0
    MONTH = 1
    DAY = 2


@dataclass(frozen=True)
class Quantity:
    """What to look for in a table: a quantity's names, its units, and its columns of IDs."""

    key: str  # under [data.units], or blank if a job cannot declare its unit
    stems: tuple[str, ...]  # of its columns' names, likeliest first
    units: tuple[str, ...]
    declared: str | None = None
    ids: tuple[str, ...] = column_names.ANY_SITE


@dataclass(frozen=True)
class Series:
    """One column of values, with its unit and how to tell each row's place and time.

    A place is a site or a station. In a long table `id_column` names each row's place, and in a
    wide one the whole column is about one `place`.
    """

    table: Table
    column: str
    unit: str
    id_column: str | None
    place: str = ""  # where there is no `id_column`
    is_named: bool = True  # whether the place is stated, and not just the file's name
    across: tuple[Step, int] | None = None  # the column's own year, or month of the year
    is_daily: bool = False  # whether a date is that one day, however far apart the dates are
    needs: Quantity | None = None  # whose units it must have, if the job has its place
    season: tuple[int, int] | None = None  # of yearly values, where an autumn date could lie in it
    days: calendar.Dates | None = field(default=None, compare=False)  # in place of the dates

    @property
    def places(self) -> list[str]:
        """The IDs of the places that it has rows for."""
        return self.table.identifiers(self.id_column) if self.id_column else [self.place]

    @property
    def coded_places(self) -> tuple[list[str], NDArray[Any]]:
        """Some IDs of places, and each row's index among them."""
        if self.id_column:
            return self.table.coded_identifiers(self.id_column)
        return [self.place], np.broadcast_to(np.int8(0), len(self.table))

    @property
    def day_column(self) -> str | None:
        """The column of dates, if the series is known to be daily without a look at them."""
        parts = column_names.YEAR, column_names.MONTH, column_names.DAY
        has_date_in_parts = all(self.table.find(*part) for part in parts)
        if self.is_daily and self.days is None and not has_date_in_parts:
            return self.table.require(*column_names.DATE)
        return None

    def day_blocks(self) -> Iterator[tuple[slice, Integers]]:
        """Yield the rows and the times of each block of a series whose step is a day."""
        if column := self.day_column:
            return ((rows, dates.view(np.int64)) for rows, dates in self.table.date_blocks(column))
        return in_blocks(self.times[1])

    @cached_property
    def times(self) -> tuple[Step, Integers]:
        """The series' time step, and each row's time in that step."""
        table = self.table
        if self.days is not None:
            return Step.DAY, self.days.view(np.int64)
        if column := self.day_column:
            return Step.DAY, table.dates(column).view(np.int64)
        if self.across and self.across[0] is Step.YEAR:
            return Step.YEAR, labelled_years(table, np.full(len(table), self.across[1]))
        year = year_column(table)
        month = table.find(*column_names.MONTH)
        date = table.find(*column_names.DATE)
        if self.across:
            order = list(_months_across(table).values())
            return Step.MONTH, dated_months(table, np.full(len(table), self.across[1]), order)
        if month and not (year or date):
            date = month  # such as 2005-04
        if date:
            step, times = _times_from_dates(table, table.dates(date), self.season)
            # Beside a year, a date that is not part of a series is a remark on that year.
            if not year or len(np.unique(times)) > 3 * len(np.unique(table.years(year))):
                return step, times
            table.time_axis = None
        if not month:
            years = table.years(year or table.require(*column_names.YEAR, "date"))
            doubt = doubt_from_first_days(table, year, date) if year and date else ""
            return Step.YEAR, labelled_years(table, years, doubt)
        months = dated_months(table, table.months(month))
        if not (day := table.find(*column_names.DAY)):
            return Step.MONTH, months
        days = table.integers(day, 1, 31)
        if (wrong := days > calendar.month_lengths(months)).any():
            table.raise_at(int(wrong.argmax()), day, "that month has no such day")
        days = calendar.first_days(months).astype(np.int64) + days - 1
        kind = table.time_axis.years if table.time_axis else "calendar"
        table.time_axis = TimeAxis.of("day", days, kind)
        return Step.DAY, days


@dataclass(frozen=True)
class StackedSeries:
    """The rows of several series with one time step, end to end."""

    series: Sequence[Series]  # all of one step
    step: Step
    place_index: Mapping[str, int]  # by ID; -1 if the job lacks the place

    @cached_property
    def position(self) -> NDArray[np.int32]:
        """Each row's index of its place, or -1."""
        return _joined([index[codes] for index, codes in map(self._coded_positions, self.series)])

    @cached_property
    def time(self) -> Integers:
        """Each row's time."""
        return _joined([series.times[1] for series in self.series])

    def _coded_positions(self, series: Series) -> tuple[NDArray[np.int32], NDArray[Any]]:
        places, codes = series.coded_places
        return np.array([self.place_index[place] for place in places], np.int32), codes

    def __str__(self) -> str:
        return format_list(dict.fromkeys(str(series.table) for series in self.series), 3)

    def __len__(self) -> int:
        return sum(len(series.table) for series in self.series)

    def _rows(self) -> list[slice]:
        ends = np.cumsum([len(series.table) for series in self.series]).tolist()
        return [slice(end - len(s.table), end) for s, end in zip(self.series, ends, strict=True)]

    def locate(self, *rows: int) -> str:
        """Name the files and the lines of some rows, for a message."""
        parts = [
            series.table.locate(*(row - part.start for row in within))
            for series, part in zip(self.series, self._rows(), strict=True)
            if (within := [row for row in rows if part.start <= row < part.stop])
        ]
        return " and ".join(parts)

    def filled(
        self, grid: Grid, screen: Screen, limits: Limits, row_factor: Integers | None = None
    ) -> Floats:
        """Put each row's value in its grid, converted and screened, a block of rows at a time.

        Codes that may be true are left out at first, and then judged by the grid's other values.
        """
        found: list[Suspects] = []

        def blocks(screen: Screen, found: list[Suspects]) -> Iterator[tuple[slice, Floats]]:
            for series, part in zip(self.series, self._rows(), strict=True):
                for own_rows, values in screen.blocks(
                    series.table, series.column, *limits(series.unit), grid.inside[part], found
                ):
                    rows = slice(part.start + own_rows.start, part.start + own_rows.stop)
                    yield rows, values if row_factor is None else values * row_factor[rows]

        def merged(rows: Integers, values: Floats) -> Floats:
            """Compare repeated rows. What is screened out has been counted already."""
            by_row = np.concatenate([block for _, block in blocks(Screen(), [])])
            by_row[rows] = values
            return grid.fill(self.series[0].column, by_row)

        filled = grid.fill_distinct(blocks(screen, found))
        if filled is None:
            filled = merged(np.empty(0, np.int64), np.empty(0))
        rows, values = self._true_suspects(found, filled, grid, screen, row_factor)
        cells = grid.cell[rows]
        if len(np.unique(cells)) < len(cells) or not np.isnan(filled.take(cells)).all():
            return merged(rows, values)
        filled.put(cells, values)
        return filled

    def _true_suspects(
        self,
        found: list[Suspects],
        others: Floats,
        grid: Grid,
        screen: Screen,
        row_factor: Integers | None,
    ) -> tuple[Integers, Floats]:
        """Judge each series' suspects, and return the rows and values of those that are true."""
        ids = {index: place for place, index in self.place_index.items()}
        all_rows, all_values = [np.empty(0, np.int64)], [np.empty(0)]
        for series, part, suspects in zip(self.series, self._rows(), found, strict=True):
            if not (rows := part.start + suspects.rows).size:
                continue
            if row_factor is not None:
                suspects = replace(suspects, value=suspects.value * row_factor[rows])
            cells = np.unravel_index(grid.cell[rows], grid.shape)
            if self.step is Step.YEAR:
                ceiling = ceiling_of(others[0, cells[1]], suspects.code < 0)
                screen.coded_outcomes += zip(cells[1], self.time[rows], strict=True)
            else:
                ceiling = dated_ceilings(others, cells, self._max_rise(series))
                if (is_negative := suspects.code < 0).any():
                    negatives = tuple(axis[is_negative] for axis in cells)
                    ceiling[is_negative] = negative_dated_ceilings(others, negatives)
            # A negative depth that is no code is still wrong, as the stations' checks will say.
            is_quiet = (suspects.code < 0) & (series.unit in DEPTH and self.step is Step.DAY)
            values = screen.judge(suspects, ceiling, ids, cells[1], is_quiet)
            all_rows.append(rows[~np.isnan(values)])
            all_values.append(values[~np.isnan(values)])
        return np.concatenate(all_rows), np.concatenate(all_values)

    def _max_rise(self, series: Series) -> float:
        """Return the factor by which a true value may exceed the one before it."""
        if series.unit in DEPTH:  # snow and precipitation build up slowly
            return MAX_TIMES_THE_LARGEST
        return MAX_RISE_IN_A_DAY if self.step is Step.DAY else MAX_RISE_IN_A_MONTH

    def water_years(self) -> Integers:
        """Return each row's water year."""
        if self.step is Step.DAY:
            return calendar.year_and_day(self.time.view("datetime64[D]"))[0]
        return self.time if self.step is Step.YEAR else calendar.year_and_month(self.time)[0]

    def grid(self, places: int, years: Integers, since: int | None = None) -> Grid:
        """Make the rows' grid: (day or month of the water year, place, year).

        For yearly values the first axis has length 1. A daily grid also takes in any earlier years
        that have rows, back to the year `since`.
        """
        if self.step is Step.YEAR:
            indices = (np.zeros_like(self.time), self.position, self.time - years[0])
            return Grid(self, indices, (1, places, len(years)))
        if self.step is Step.MONTH:
            year, month = calendar.year_and_month(self.time)
            return Grid(self, (month, self.position, year - years[0]), (12, places, len(years)))
        cell = np.empty(len(self), dtype=np.int32)  # it holds each row's day at first
        for series, part in zip(self.series, self._rows(), strict=True):
            for rows, days in series.day_blocks():
                cell[part][rows] = days
            if series.day_column and not series.table.time_axis:
                series.table.time_axis = TimeAxis.of("day", cell[part])
        if since is not None and len(cell):
            earliest = calendar.year_and_day(cell.min().astype("datetime64[D]"))[0]
            years = np.arange(min(years[0], max(earliest, since)), years[-1] + 1)
        # Millions of rows share a few thousand dates, so convert the calendar and look them up.
        # It has a day to spare at each end, to which rows outside the years are clipped.
        first, last = calendar.first_of_month([years[0], years[-1] + 1], 0)
        year, day = calendar.year_and_day(np.arange(first - 1, last + 1))
        grid = Grid(self, (), (calendar.DAYS, places, len(years)))
        by_date, eve = grid.cells_at(day, 0, year - years[0]), first.astype(np.int64) - 1
        for series, part in zip(self.series, self._rows(), strict=True):
            position, codes = self._coded_positions(series)
            by_place = grid.cells_at(0, position, 0)
            for rows, days in in_blocks(cell[part]):
                cells = by_date.take(days - eve, mode="clip") + by_place.take(codes[rows])
                np.minimum(cells, grid.size, out=days)
        grid.cell = cell
        return grid


def find_series(
    table: Table,
    quantity: Quantity,
    chosen: str | None = None,
    *,
    may_be_wide: bool = True,
    takes_setting: bool = True,
) -> list[Series]:
    """Find the columns of a table that hold a quantity.

    The first of these that applies decides: the column that is `chosen`, or named in the file's
    settings if the quantity `takes_setting`; columns named for the quantity; and if the table
    `may_be_wide`, a column for each month or year, or else a column for each place.
    """
    id_column = table.find(*quantity.ids)
    stated_id = table.settings.given.get("id") or table.place
    place = stated_id or table.path.name.partition(".")[0]
    template = Series(table, "", UNKNOWN, id_column, place=place, is_named=bool(stated_id))

    def series(column: str, **changes: Any) -> Series:
        unit = unit_of(table, column, quantity.declared or _unit_in_column(table))
        if "id" in table.settings and quantity.ids and not (id_column or "place" in changes):
            changes["place"] = table.settings["id"]  # only now does the setting count as used
        return replace(template, column=column, unit=unit, needs=quantity, **changes)

    if chosen := chosen or (table.settings.get("column") if takes_setting else None):
        return [series(require_values(table, chosen))]
    if columns := _named_columns(table, quantity):
        places = [meaning_of(table, column).place for column in columns]
        return [
            series(column, id_column=None, place=place, is_named=True) if place else series(column)
            for column, place in zip(columns, places, strict=True)
        ]
    if not may_be_wide:
        return []
    if across := times_across(table):
        return [series(column, across=time) for column, time in across.items()]
    others = value_columns(table)
    if id_column or not others:
        _raise_missing_column(table, quantity, others)
    if len(others) == 1 and stated_id:
        return [series(others[0])]
    return [
        series(column, place=_id_in_header(column), is_named=len(others) > 1) for column in others
    ]


def value_columns(table: Table) -> list[str]:
    """List the columns that may hold values: those that are not IDs, dates or words."""
    labelling = (*column_names.ANY_LABEL, *column_names.MONTH, *column_names.DAY)
    return [h for h in table.headers if not is_among(h, labelling) and not table.is_all_text(h)]


def require_values(table: Table, name: str, choices: Sequence[str] | None = None) -> str:
    """Return a named column's header, or raise an error that offers only columns of values."""
    if header := table.find(name):
        return header
    choices = value_columns(table) if choices is None else choices
    hint = suggestion(name, choices) if choices else "None has numbers."
    raise InputError(f"{table.path}: no column '{name}'. {hint}")


def likeliest_columns(table: Table, columns: Sequence[str], units: Sequence[str]) -> list[str]:
    """Keep the columns that could hold numbers in one of the `units`. Those that say so lead."""
    unit = {
        column: unit_of(table, column, None)
        for column in columns
        if not (table.is_mostly_text(column) or table.all_cells(column, is_blank))
        and not POSITION.match(column)
        and not ("kaf" in units and other_quantity(table, column))
    }
    stated = [column for column in unit if unit[column] in units]
    return stated + [column for column in unit if unit[column] == UNKNOWN]


def places_of(all_series: Sequence[Series]) -> list[str]:
    """List the IDs of all the series' places, sorted."""
    return sorted({place for series in all_series for place in series.places})


def require_unit(series: Series) -> None:
    """Refuse a series whose unit is not one of its quantity's."""
    if (quantity := series.needs) and series.unit not in quantity.units:
        can_be_declared = quantity.key and series.unit == UNKNOWN
        raise InputError(
            f"{series.table}: column '{series.column}' needs one of the units "
            f"{format_list(quantity.units)}"
            f"{'' if series.unit == UNKNOWN else f', not {series.unit}'}. "
            f"End its name with one, as in '{quantity.stems[0]}_{quantity.units[0]}'"
            + (f", or set '{quantity.key}' under [data.units]." if can_be_declared else ".")
        )


def stack_series(
    all_series: Sequence[Series], known: Sequence[str], aliases: Mapping[str, str] | None = None
) -> list[StackedSeries]:
    """Match series to the `known` places, and stack them by time step, coarsest first."""
    position = matched_positions(places_of(all_series), known, aliases)
    if len(known) == 1 and max(position.values()) < 0:  # a file that names no place is about it
        position |= {
            series.place: 0 for series in all_series if not (series.id_column or series.is_named)
        }
    by_step: dict[Step, list[Series]] = {}
    for series in all_series:
        if series.id_column or position[series.place] >= 0:
            step = Step.DAY if series.day_column else series.times[0]
            by_step.setdefault(step, []).append(series)
    return [StackedSeries(members, step, position) for step, members in sorted(by_step.items())]


def _named_columns(table: Table, quantity: Quantity) -> list[str]:
    """List the columns under a quantity's likeliest stem: several only if each names a place."""
    meanings = {header: meaning_of(table, header) for header in table.headers}
    for stem in map(compact_name, quantity.stems):
        columns = [h for h, meaning in meanings.items() if compact_name(meaning.stem) == stem]
        if len({meanings[header].place for header in columns}) < len(columns):
            raise InputError(
                f"{table}: '{columns[0]}' and '{columns[1]}' hold the same quantity. "
                f"{how_to_set('column', columns[0])} to choose."
            )
        if columns:
            return columns
    return []


def _times_from_dates(
    table: Table, dates: calendar.Dates, season: tuple[int, int] | None
) -> tuple[Step, Integers]:
    """Convert dates to times, in the coarsest step that keeps distinct dates apart."""
    days = dates.view(np.int64)
    seen = np.zeros(np.ptp(days) + 1, bool)  # quicker than sorting millions of rows
    seen[days - days.min()] = True
    distinct = (np.flatnonzero(seen) + days.min()).astype("datetime64[D]")
    months = calendar.months_from_dates(distinct)
    if len(np.unique(months)) < len(distinct):
        table.time_axis = TimeAxis.of("day", distinct.view(np.int64))
        return Step.DAY, days
    if (years := years_of_dates(table, dates, season)) is not None:
        return Step.YEAR, years
    table.time_axis = TimeAxis.of("month", months)
    return Step.MONTH, calendar.months_from_dates(dates)


def _months_across(table: Table) -> dict[str, int]:
    months = {h: month for h in table.headers if (month := month_number(column_meaning(h).stem))}
    return months if len(months) >= MIN_MONTH_COLUMNS else {}


def times_across(table: Table) -> dict[str, tuple[Step, int]]:
    """Map headers to their months or years, in a table that has a column for each."""
    if months := _months_across(table):
        return {header: (Step.MONTH, month) for header, month in months.items()}
    years = years_across(table.headers)
    return {header: (Step.YEAR, year) for header, year in years.items()}


def _unit_in_column(table: Table) -> str | None:
    units = set(table.texts(column)) - {""} if (column := table.find(*column_names.UNIT)) else set()
    if len(units) > 1:
        raise InputError(f"{table}: the values are in {format_list(sorted(units))}. Use one.")
    return units.pop() if units else None


def _raise_missing_column(table: Table, quantity: Quantity, others: list[str]) -> None:
    example = f"{quantity.stems[0]}_{quantity.units[0]}"
    offered = likeliest_columns(table, others, quantity.units)
    advice = f" {how_to_set('column', offered[0])} to choose another." if offered else ""
    if not offered and others and (held := other_quantity(table, others[0])):
        advice = f" '{others[0]}' holds {held}."
    raise InputError(f"{table}: no column '{example}' among {format_list(table.headers)}.{advice}")


def _id_in_header(header: str) -> str:
    """Return a header as it is written, less its unit."""
    for cut in re.finditer(r"[ _(\[]+", header):
        if cut.start() and known_unit(header[cut.end() :]):
            return unescape_formula(header[: cut.start()])
    return unescape_formula(header)


def _joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)
