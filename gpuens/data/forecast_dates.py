"""The issue date of each row in a table of forecasts, and the water year that it forecasts."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpuens.backends.base import Integers
from gpuens.data.calendar import Dates, months_from_dates, year_and_day
from gpuens.data.job import TABLE_ISSUES
from gpuens.data.tables.column_names import DATE, DAY, ISSUE_DATE, MONTH, is_among
from gpuens.data.tables.series import Series
from gpuens.data.tables.table import Table
from gpuens.data.tables.time_axis import TimeAxis
from gpuens.data.tables.years import calendar_years, is_new_years_eve, stated_years, year_column
from gpuens.data.units import UNKNOWN
from gpuens.errors import format_count

ISSUE = (*ISSUE_DATE, "issue")
OF_ITS_DATE = "Each forecast is for the water year that holds its issue date."
LATE_SUMMER = (
    "a forecast issued in August or September is taken to be for the water year that is then "
    "ending. If it is for the next, add a column 'water_year'."
)
OF_ITS_ROW = "Each forecast is for the water year in its row."
ENDS_THE_YEAR = (
    "every date is 31 December of its row's year, and is taken only to mark that year. If each "
    "forecast was issued then, for the next season, name the column 'issue_date'."
)
ISSUED_AT_YEAR_END = (
    "every date is 31 December, and is taken as the issue date of a forecast for the next season. "
    "If it only marks the year, put a column 'year' in its place, or else name it 'issue_date'."
)


def issues_and_years(table: Table) -> tuple[NDArray[np.str_], Integers]:
    """Return each row's issue date as "MM-DD", and the water year that it forecasts."""
    column, labels = table.find(*ISSUE), year_column(table)
    meaning, doubt = OF_ITS_ROW, ""
    if column is None and labels and table.find(*MONTH) and table.find(*DAY):
        dates = Series(table, "", UNKNOWN, None).times[1].astype("datetime64[D]")
        issues, years, meaning = _issues_of(dates), year_and_day(dates)[0], OF_ITS_DATE
    elif column is None:
        years = table.years(labels or table.require(*ISSUE_DATE))
        issues = np.full(len(years), TABLE_ISSUES[0])
        doubt = f"no 'issue_date' column, so all count as {TABLE_ISSUES[0]}."
    elif labels and all(re.fullmatch(r"\d\d-\d\d", text) for text in table.identifiers(column)):
        issues = _months_and_days(table, column)
        years = _years_of_labels(table, labels, issues)
    else:
        dates = table.dates(column)
        issues = _issues_of(dates)
        if labels and np.ptp(calendar_years(dates)) == 0 < np.ptp(table.years(labels)):
            years = _years_of_labels(table, labels, issues)  # a spreadsheet gave 04-01 its own year
        else:
            years, meaning, doubt = _years_of_issue_dates(table, column, labels, dates)
    table.time_axis = TimeAxis.of("year", years, "water", meaning, doubt)
    return issues, years


def _issues_of(dates: Dates) -> NDArray[np.str_]:
    distinct, row = np.unique(dates, return_inverse=True)
    return np.asarray(np.array([str(date)[-5:] for date in distinct])[row])


def _months_and_days(table: Table, column: str) -> NDArray[np.str_]:
    issues = table.texts(column).astype(str)
    parsed = pd.to_datetime(np.strings.add("2000-", issues), format="%Y-%m-%d", errors="coerce")
    if parsed.hasnans:
        table.raise_at(int(parsed.isna().argmax()), column, "not a month and day such as 04-01")
    return issues


def _years_of_labels(table: Table, labels: str, issues: NDArray[np.str_]) -> Integers:
    """Read a column of years, which are water years unless it is named for calendar years."""
    is_calendar = stated_years(table, labels) == "calendar"
    return np.asarray(table.years(labels) + (is_calendar & (issues >= "10-01")))


def _years_of_issue_dates(
    table: Table, column: str, labels: str | None, dates: Dates
) -> tuple[Integers, str, str]:
    """Set whole issue dates against any column of years. Return the years, meaning and doubt."""
    water = year_and_day(dates)[0]
    years = table.years(labels) if labels else calendar_years(dates)
    is_of_date = years == calendar_years(dates)
    if is_among(column, DATE) and (is_new_years_eve(dates) & is_of_date).all():
        if labels:
            return years, OF_ITS_ROW, ENDS_THE_YEAR
        return water, OF_ITS_DATE, ISSUED_AT_YEAR_END
    if not labels:
        months = set(months_from_dates(np.unique(dates)) % 12 + 1)
        is_ahead = months & {8, 9} and not months & {5, 6, 7}  # they follow no summer's forecasts
        return water, OF_ITS_DATE, LATE_SUMMER if is_ahead else ""
    if (years == water).all():
        return water, OF_ITS_DATE, ""
    if is_of_date.all() and stated_years(table, labels) != "water":
        doubt = (
            f"'{labels}' is the calendar year of the issue date. A forecast from October to "
            "December is taken to be for the next year's season."
        )
        return water, OF_ITS_DATE, "" if stated_years(table, labels) else doubt
    if (is_past := years < water).any():
        row = int(is_past.argmax())
        table.raise_at(
            row,
            labels,
            f"water year {years[row]} had ended by the issue date, {dates[row]}. Correct one of "
            f"them, or remove '{labels}' to have the issue dates decide",
        )
    ahead = format_count(int((years > water).sum()), "row")
    doubt = (
        f"in {ahead}, the issue date comes before the water year in '{labels}' starts. Each is "
        "scored against that year, and is listed under the month and day of its issue."
    )
    return years, OF_ITS_ROW, doubt
