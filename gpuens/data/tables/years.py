"""Whether a table's years are water years or calendar years, which differ from October to December.

A slip here moves values by a whole year and leaves them plausible. So a table is read by what it
says, and whatever has to be assumed is noted as a doubt, which `warn_of_assumed_dates` reports.
"""

import logging
import re
from calendar import month_name
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from gpuens.backends.base import Booleans, Integers
from gpuens.data import calendar
from gpuens.data.files import how_to_set
from gpuens.data.tables import column_names
from gpuens.data.tables.cells import CellError, parse_month
from gpuens.data.tables.column_names import is_among
from gpuens.data.tables.table import Table
from gpuens.data.tables.time_axis import MEANINGS, TimeAxis, Years
from gpuens.errors import format_list

SEPTEMBER, OCTOBER, DECEMBER = 9, 10, 12
SPAN = re.compile(r"\s*\d{4} ?[-/–] ?\d{4}")  # as in 2004-2005
MARKED_WATER_YEAR = re.compile(r"(?i)\s*wy")
MIN_NEW_YEARS = 2  # in a long table, before the order of its rows counts as a sign

log = logging.getLogger(__name__)


def warn_of_assumed_dates(tables: Iterable[Table]) -> None:
    """Say what had to be assumed in dating some tables. Files that are alike share a warning."""
    files: dict[str, dict[str, None]] = {}
    for table in tables:
        if table.time_axis and table.time_axis.doubt:
            files.setdefault(table.time_axis.doubt, {})[str(table)] = None
    for doubt, names in files.items():
        log.warning(f"{format_list(names, 3)}: {doubt}")


def year_column(table: Table) -> str | None:
    """Find the column that labels yearly rows. Beside 'year', a column of water years decides."""
    return table.find(*column_names.WATER_YEAR, *column_names.YEAR)


def labelled_years(table: Table, years: Integers, doubt: str = "") -> Integers:
    """Note that a table's rows, or its columns, are labelled with these water years."""
    table.time_axis = TimeAxis.of("year", years, "water", doubt=doubt).widened(table.time_axis)
    return years


def stated_years(table: Table, column: str) -> Years | None:
    """Tell the kind of years that a column's name or cells state. A bare 'year' states neither."""
    if is_among(column, ("calendar_year",)):
        return "calendar"
    is_water = is_among(column, column_names.WATER_YEAR) or table.all_cells(
        column, lambda text: bool(SPAN.match(text) or MARKED_WATER_YEAR.match(text))
    )
    return "water" if is_water else None


def dated_months(table: Table, month: Integers, across: Sequence[int] = ()) -> Integers:
    """Combine each row's year with its calendar `month`, as months since 1970.

    `across` lists the months of a table that has a column for each, in the columns' order.
    """
    starts_in_autumn = bool(across) and across[0] >= OCTOBER
    column = (starts_in_autumn and year_column(table)) or table.require(*column_names.YEAR)
    years, doubt = table.years(column), ""
    if not (last := _stated_last_month(table, across)):
        last, doubt = _last_month_of_rows(table, column, years, month, across)
        doubt = doubt or _doubt_from_title(table, column, last)
    months = calendar.months_from_calendar(years - (month > last), month)
    meaning = MEANINGS["month"]
    if last != DECEMBER:
        meaning += (
            f" A year runs from {month_name[last + 1]} of the year before to {month_name[last]}."
        )
    kind: Years = "calendar" if last == DECEMBER else "water"
    table.time_axis = TimeAxis.of("month", months, kind, meaning, doubt).widened(table.time_axis)
    return months


def _stated_last_month(table: Table, across: Sequence[int]) -> int | None:
    """Return the month with which the file's settings say that a year of months ends.

    Any but September, December and the last column's is left unused, since it would move months
    that are plainly in their place.
    """
    with suppress(CellError):
        last = parse_month(table.settings.given.get("last_month", ""))
        if last in (SEPTEMBER, DECEMBER, *across[-1:]):
            return parse_month(table.settings["last_month"])
    return None


def _last_month_of_rows(
    table: Table, column: str, years: Integers, month: Integers, across: Sequence[int]
) -> tuple[int, str]:
    """Tell the month with which a table's years end, and any doubt about it."""
    stated = stated_years(table, column)
    if stated == "calendar":
        return DECEMBER, ""
    if not across:
        if stated or not _runs_by_water_year(years, month):
            return SEPTEMBER if stated else DECEMBER, ""
        # Calendar years that were only sorted so begin with an autumn that has no spring.
        last = SEPTEMBER if (month[years == years.min()] < OCTOBER).any() else DECEMBER
        return _assumed(f"its rows run from October to September of each '{column}'", last)

    order = f"its months run from {month_name[across[0]]} to {month_name[across[-1]]}"
    rising, positions = sorted(across), calendar.month_position(across)
    if list(across) == rising or rising[-1] < OCTOBER:
        return SEPTEMBER if stated else DECEMBER, ""
    if (np.diff(positions) > 0).all():  # a water year, or a part of one
        if stated or across[0] == OCTOBER:
            return SEPTEMBER, ""
        return _assumed(order, SEPTEMBER)
    start, names = rising.index(across[0]), [month_name[one] for one in across]
    is_rotated = list(across) == rising[start:] + rising[:start]  # as November to October is
    if is_rotated and names != sorted(names):
        if table.all_cells(column, lambda text: bool(SPAN.match(text))):
            return across[-1], ""
        if not stated:
            return _assumed(order, DECEMBER, across[-1])
        return SEPTEMBER, (
            f"{order}, but each row is taken to be a water year of October to September. "
            f"{how_to_set('last_month', str(across[-1]))} if it ends with {month_name[across[-1]]}."
        )
    if stated:
        return SEPTEMBER, ""
    if list(across) == rising[::-1]:
        return DECEMBER, ""
    if across[0] == OCTOBER or (np.diff(positions) < 0).all():
        return _assumed(order, SEPTEMBER)
    return _assumed("its months are in no order of time", DECEMBER)


def _assumed(sign: str, last: int, otherwise: int = SEPTEMBER) -> tuple[int, str]:
    """Take years to end with September or December, and word the doubt that a `sign` leaves."""
    kind, other = ("calendar", otherwise) if last == DECEMBER else ("water", DECEMBER)
    return last, (
        f"{sign}, and its years are taken to be {kind} years. "
        f"{how_to_set('last_month', str(other))} if each ends with {month_name[other]}, or "
        f"::last_month={last} to confirm that they do not."
    )


def _doubt_from_title(table: Table, column: str, last: int) -> str:
    """Word a doubt if the lines above the header speak only of the other kind of year."""
    title = table.preamble.rpartition("\n")[0].lower()
    named = set(re.findall(r"(water|calendar)[ _-]year", title))
    taken, other = ("calendar", "water") if last == DECEMBER else ("water", "calendar")
    if named != {other} or stated_years(table, column):
        return ""
    return (
        f"its title speaks of {other} years, but by its layout '{column}' is taken to be a {taken} "
        f"year. {how_to_set('last_month', '9', '12')} for water or calendar years."
    )


def _runs_by_water_year(years: Integers, month: Integers) -> bool:
    """Tell whether most Decembers of a long table are followed by a January of the same year."""
    after_december = month[:-1] == DECEMBER
    steps = np.diff(years)[after_december & (month[1:] == 1)]
    same = int((steps == 0).sum())
    return same >= MIN_NEW_YEARS and 2 * same > after_december.sum()


def is_new_years_eve(dates: calendar.Dates) -> Booleans:
    """Flag the dates that are 31 December."""
    return np.asarray((dates + 1).astype("datetime64[Y]") > dates.astype("datetime64[Y]"))


def calendar_years(dates: calendar.Dates) -> Integers:
    """Return the year that is written in each date."""
    return dates.astype("datetime64[Y]").astype(np.int64) + 1970


def years_of_dates(
    table: Table, dates: calendar.Dates, season: tuple[int, int] | None
) -> Integers | None:
    """Return the water year whose `season` each date labels, or None if a year has several dates.

    A date late in the year, as pandas gives a yearly total, labels the season that has passed. But
    1 October starts a water year, and the dates of events, such as peaks, lie in theirs.
    """
    distinct = np.unique(dates)
    if _label_calendar_years(distinct, season):
        years, doubt = calendar_years(dates) + (calendar.year_and_day(dates)[1] == 0), ""
        meaning = "Each value belongs to the season of the year in its date."
        if not is_new_years_eve(distinct).any() or (season and season[0] >= OCTOBER):
            doubt = (
                f"the value dated {distinct[0]} is taken to be water year {years.min()}'s, and "
                "likewise the others. If the dates start their years, add a column 'water_year'."
            )
        table.time_axis = TimeAxis.of("year", years, "calendar", meaning, doubt)
        return np.asarray(years)
    if len(np.unique(calendar.year_and_day(distinct)[0])) < len(distinct):
        return None
    years = calendar.year_and_day(dates)[0]
    meaning = "Each value belongs to the water year that holds its date."
    table.time_axis = TimeAxis.of("year", years, "water", meaning)
    return years


def doubt_from_first_days(table: Table, year: str, date: str) -> str:
    """Word a doubt if a bare 'year' could be made from dates of 1 October, which start the next."""
    dates = table.dates(date)
    water, day = calendar.year_and_day(dates)
    if day.any() or (table.years(year) >= water).any() or stated_years(table, year) == "water":
        return ""
    return (
        f"'{year}' is taken to be the water year, though {dates[0]} starts water year {water[0]}. "
        f"Remove '{year}' if the dates start their years, or else name it 'water_year'."
    )


def _label_calendar_years(distinct: calendar.Dates, season: tuple[int, int] | None) -> bool:
    """Tell whether there is a date a year, mostly on one day from 2 October to 31 December."""
    if len(np.unique(calendar_years(distinct))) < len(distinct):
        return False
    days, counts = np.unique([str(date)[-5:] for date in distinct], return_counts=True)
    usual = str(days[counts.argmax()])
    is_label = 2 * counts.max() > len(distinct) or len({day[:2] for day in days}) == 1
    if days[-1] == "12-31" and counts[-1] > 1 and (days[:-1] <= "10-01").all():
        usual, is_label = "12-31", True  # of one source's rows, in a table that was joined
    if not is_label or usual <= "10-01":
        return False
    if season is None or season[0] < OCTOBER:
        return True
    # The date lies within a season that starts in the autumn, unless it only marks the year's end.
    return season[1] < OCTOBER and usual == "12-31"


def last_months_of_years(table: Table, years: Integers, last: int) -> Integers:
    """Return the month since 1970 with which each yearly value ends, given its calendar month.

    That is the month of the year in the row's label, unless the label is a water year, or a date
    on which a winter starts.
    """
    column, date = year_column(table), table.find(*column_names.DATE)
    kind = stated_years(table, column) if column else None
    doubt = ""
    if kind == "water":
        ends = calendar.months_since_1970(years, calendar.month_position(last))
    elif date and not column:
        dates = table.dates(date)
        months = calendar.months_from_dates(dates)
        ends = calendar.months_from_calendar(calendar_years(dates), last)
        ends += 12 * ((ends < months) & (months % 12 + 1 >= OCTOBER) & ~is_new_years_eve(dates))
    else:
        ends = calendar.months_from_calendar(years, last)
        if last >= OCTOBER and not kind:
            doubt = (
                f"the value of {years.min()} is taken to end in {month_name[last]} {years.min()}. "
                "If these are water years, name their column 'water_year'."
            )
    meaning = f"Each value ends with {month_name[last]} of its year."
    labels = calendar.year_and_month(ends)[0] if kind == "water" else ends // 12 + 1970
    axis = TimeAxis.of("year", labels, kind or "calendar", meaning, doubt)
    table.time_axis = axis.widened(table.time_axis)
    return ends
