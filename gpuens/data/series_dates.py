"""The days that each row of a user's series is about, and the first issue date that may use it.

Days are counted since 1970. Where a date could stand for a day or for its month, the month is the
safe reading: it can only make a row late, and the other would let the rest of the month leak.
"""

import numpy as np

from gpuens.backends.base import Booleans, Integers
from gpuens.data import calendar
from gpuens.data.climate_fields import stated_last_month
from gpuens.data.job import UserSeries
from gpuens.data.tables import column_names
from gpuens.data.tables.cells import names_no_day
from gpuens.data.tables.series import Series, Step
from gpuens.data.tables.table import Table
from gpuens.data.tables.time_axis import TimeAxis
from gpuens.data.tables.years import (
    DECEMBER,
    SEPTEMBER,
    last_months_of_years,
    stated_years,
    year_column,
)
from gpuens.errors import InputError, format_count

KNOWN_ON = "known_on"
DEFAULT_LAG_DAYS = 1
MIN_SHARE_OF_DATES = 0.8  # that are a month's first, middle or last day, if dates stand for months
MIN_MONTHS_IN_A_RUN = 12  # of such dates, in a table whose other dates are days
DAYS_AND_MONTHS = "A value stands for its whole month where they come month by month, else its day."
HOW_TO_SAY = 'To say which it is, set dated_by = "day" or "month"'


def known_on_column(table: Table, settings: UserSeries) -> str | None:
    """Find the column that gives each row's first usable issue date, if there is one."""
    return table.require(settings.known_on) if settings.known_on else table.find(KNOWN_ON)


class RowDater:
    """Dates the rows of one series, and keeps `notes` of what it had to assume."""

    def __init__(self, section: str, settings: UserSeries) -> None:
        self.section, self.settings = section, settings
        self.notes: dict[str, str] = {}  # by subject, so that many columns say each thing once
        self._periods: dict[object, tuple[Integers, Integers] | Integers] = {}

    def days(
        self, series: Series, site: Integers, has_value: Booleans
    ) -> tuple[Integers, Integers, Integers]:
        """Return the first and last day that each row is about, and its first usable day.

        `site` is each row's index of its site, or -1 if the job lacks it.
        """
        table, lag = series.table, self.settings.lag_days
        column = known_on_column(table, self.settings)
        period: tuple[Integers, Integers] | Integers
        if series.column in table.reading_days and not self.settings.dated_by:
            days = table.reading_days[series.column].astype(np.int64)
            period, table.time_axis = (days, days), TimeAxis.of("day", days)
        else:
            if (key := (table, series.across)) not in self._periods:  # shared in a wide table
                self._periods[key] = _stated_periods(series, column)
            period = self._periods[key]
        if not isinstance(period, tuple):
            is_month = np.zeros(len(table), dtype=bool)
            if has_value.any():
                is_month[has_value] = self._stand_for_months(table, period, site, has_value)
            table.time_axis = _time_axis(period, is_month[has_value])
            period = _whole_months(period, is_month)
        elif self.settings.dated_by:
            self._note(
                "dated", table, "has rows that state their periods, so 'dated_by' has no effect"
            )
        first, last = period
        known = last + (DEFAULT_LAG_DAYS if lag is None else lag)
        if column:
            known = self._known_on(table, column, last, known, has_value & (site >= 0))
        elif lag == 0:
            self._note(
                "lag",
                table,
                "has lag_days = 0, so it uses a row on its own day. That is fair only if the value "
                "is known before the day starts",
            )
        return first, last, known

    def _known_on(
        self, table: Table, column: str, last: Integers, by_lag: Integers, is_used: Booleans
    ) -> Integers:
        stated = table.dates(column, may_be_blank=True)
        is_blank = np.isnat(stated)
        if self.settings.lag_days is not None:
            self._note("both", table, f"follows '{column}', and 'lag_days' only where it is blank")
        elif (is_blank & is_used).any():
            cause = "the date is missing. Fill it in, or give 'lag_days' for such rows"
            table.raise_at(int((is_blank & is_used).argmax()), column, cause)
        known = np.where(is_blank, by_lag, stated.astype(np.int64))
        if (is_early := is_used & (known < last)).any():
            self._note(
                "early",
                table.locate(int(is_early.argmax())),
                f"has {format_count(int(is_early.sum()), 'row')} whose '{column}' comes before "
                "the row's own period ends. That is right for an outlook. If they are "
                "observations, the hindcast will see the future",
            )
        return known

    def _stand_for_months(
        self, table: Table, days: Integers, site: Integers, rows: Booleans
    ) -> Booleans | bool:
        """Flag those of some `rows` whose date stands for its whole month, and not for one day.

        Programs label a month's mean with its first, middle or last day.
        """
        if self.settings.dated_by:
            return self.settings.dated_by == "month"
        days, site, known_on = days[rows], site[rows], known_on_column(table, self.settings)
        distinct, position = np.unique(days, return_inverse=True)
        month = calendar.months_from_dates(distinct.astype("datetime64[D]"))
        day = distinct - calendar.first_days(month).astype(np.int64) + 1
        labels = {
            "first": day == 1,
            "middle": (day >= 14) & (day <= 17),
            "last": day == calendar.month_lengths(month),
        }
        label, is_label = max(labels.items(), key=lambda item: item[1].sum())
        if is_label.mean() < MIN_SHARE_OF_DATES:
            if known_on:  # nothing can leak
                return False
            label, is_label = "first or middle", labels["first"] | labels["middle"]
            is_month = _in_monthly_runs(site, days, month[position], is_label[position])
        elif (np.diff(month) == 1).any():
            is_month = is_label[position]
        else:
            if label == "first" and not known_on:
                self._check_lone_firsts(table, month)
            return False
        if known_on:  # a value that is known within its month is a day's
            month_ends = calendar.first_days(month + 1)[position] - 1
            return is_month & ~(table.dates(known_on, may_be_blank=True)[rows] < month_ends).any()
        if label != "last" and is_month.any():
            self._note(
                "months",
                table,
                f"has rows dated by the {label} of month after month. Each is taken as its whole "
                f"month's, and not that day's, so it is used once the month is over. {HOW_TO_SAY}",
            )
        return np.asarray(is_month)

    def _check_lone_firsts(self, table: Table, month: Integers) -> None:
        """Refuse dates that look like the labels of years, and note other firsts of a month."""
        if set(month % 12 + 1) in ({1}, {10}):
            raise InputError(
                f"{table}: {self.section} is dated by the first day of each year. If a row is its "
                "whole year's, give a column 'water_year' or 'calendar_year' in place of the date. "
                'Or else set dated_by = "day" or "month".'
            )
        self._note(
            "days",
            table,
            "has rows dated by the first of a month. Each is taken as that day's, and not its "
            f"whole month's. {HOW_TO_SAY}",
        )

    def _note(self, subject: str, where: object, text: str) -> None:
        self.notes.setdefault(subject, f"{where}: {self.section} {text}.")


def _stated_periods(series: Series, known_on: str | None) -> tuple[Integers, Integers] | Integers:
    """Return each row's first and last day, or only its date if that may stand for a month."""
    table = series.table
    year, month = table.find(*column_names.YEAR), table.find(*column_names.MONTH)
    date = table.find(*column_names.DATE) or (None if year else month)
    if date and not series.across:
        days = table.dates(date).astype(np.int64)
        if not table.all_cells(date, names_no_day):
            return days
        table.time_axis = _time_axis(days, np.True_)
        return _whole_months(days, np.True_)
    issued = table.find(*column_names.ISSUE_DATE) or (None if year else known_on)
    if issued and not (month or series.across):
        days = table.dates(issued).astype(np.int64)
        table.time_axis = _time_axis(days, np.False_)
        return days, days
    step, times = series.times
    if step is Step.DAY:
        return times
    first_month = last_month = times
    if step is Step.YEAR:
        last_month = _last_months_of_years(table, times, known_on)
        first_month = last_month - 11
    first, after = map(calendar.first_days, (first_month, last_month + 1))
    return first.astype(np.int64), after.astype(np.int64) - 1


def _time_axis(days: Integers, is_month: Booleans | np.bool_) -> TimeAxis:
    """Describe the dates of a series, of which some or all stand for their months."""
    if not is_month.any():
        return TimeAxis.of("day", days)
    if not is_month.all():
        return TimeAxis.of("day", days, meaning=DAYS_AND_MONTHS)
    return TimeAxis.of("month", calendar.months_from_dates(days.astype("datetime64[D]")))


def _in_monthly_runs(
    site: Integers, days: Integers, month: Integers, is_label: Booleans
) -> Booleans:
    """Flag the rows in a site's run of 12 or more months that each have one row, on a label's day.

    A table may have days for some sites, or for the later years, and months for the others.
    """
    order = np.lexsort((days, site))
    site, days, month, is_label = site[order], days[order], month[order], is_label[order]
    goes_on = is_label[1:] & is_label[:-1] & (np.diff(site) == 0)
    goes_on &= (np.diff(month) == 1) | (np.diff(days) == 0)
    run = np.append(0, np.cumsum(~goes_on))
    months = np.bincount(run, np.append(True, np.diff(days) != 0))
    flags = np.empty(len(order), dtype=bool)
    flags[order] = (months[run] >= MIN_MONTHS_IN_A_RUN) & (site >= 0)
    return flags


def _whole_months(days: Integers, is_month: Booleans | np.bool_) -> tuple[Integers, Integers]:
    """Return the first and last day of each date's month where `is_month`, or else the date."""
    if not is_month.any():
        return days, days
    month = calendar.months_from_dates(days.astype("datetime64[D]"))
    first, after = (calendar.first_days(month + n).astype(np.int64) for n in (0, 1))
    return np.where(is_month, first, days), np.where(is_month, after - 1, days)


def _last_months_of_years(table: Table, years: Integers, known_on: str | None) -> Integers:
    """Return the month since 1970 with which each year ends. A bare 'year' does not say."""
    if "last_month" not in table.settings:
        kind = stated_years(table, column) if (column := year_column(table)) else None
        if kind or known_on:
            return last_months_of_years(table, years, DECEMBER if kind == "calendar" else SEPTEMBER)
    return last_months_of_years(table, years, stated_last_month(table.source))
