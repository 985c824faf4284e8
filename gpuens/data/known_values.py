"""The value that a dated series had on each issue date, from the rows that were usable by then.

Days are counted since 1970. Nothing here depends on a row that was not yet usable: even the time
step, which sets how long a value lasts, comes from the rows before.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data import calendar
from gpuens.data.job import WATER_YEAR_WINDOW, UserSeries

RECENT_GAPS = 6  # between rows, whose median is the time step
GRACE_DAYS = 7  # for which a value stands in when the next one is late
MIN_MONTH_DAYS, MAX_MONTH_DAYS, MIN_YEAR_DAYS = 28, 31, 300  # of a step that is a month, or a year
MIN_SHARE_OF_WINDOW = 0.9  # of the rows that it should have
NEVER = np.iinfo(np.int32).min  # as the day of a last value
ROWS_AT_ONCE = 4_000_000  # in the windows of several issue dates


@dataclass(frozen=True)
class DatedRows:
    """Values, each with the days that it is about and the first issue date that may use it."""

    first: Integers
    last: Integers
    known: Integers
    value: Floats

    def __getitem__(self, rows: Integers | Booleans | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


class KnownValues(NamedTuple):
    """One site's series, on each of some issue dates."""

    values: Floats
    last: Integers  # the last day that the latest usable row is about, or the day it was issued
    is_late: Booleans  # the row after that one is overdue
    due: int  # the day on which the row after the last of all is due


def known_values(rows: DatedRows, settings: UserSeries, days: Integers) -> KnownValues:
    """Return one site's value on each of `days`, and how up to date it is.

    The rows are distinct, and sorted by `last` and then `known`. The value is that of the latest
    date that is known, as last revised, or a sum or mean over the window that ends with that date.
    It is NaN if that date is too old.
    """
    arrived = rows[np.argsort(rows.known, kind="stable")]
    latest = arrived[arrived.last == np.maximum.accumulate(arrived.last)]
    # A revision makes an observation no newer, but a forecast is as new as its issue.
    is_new_date = np.diff(latest.last, prepend=latest.last[0] - 1) > 0
    is_fresh = is_new_date | (latest.known <= latest.last)
    arrival = np.maximum.accumulate(np.where(is_fresh, latest.known, latest.known[0]))
    length = latest.last - latest.first + 1
    step = _recent_step(arrival, length)
    due = _one_step_later(arrival, step)
    if settings.max_age_days is None:
        expiry = due + np.where(step < MIN_YEAR_DAYS, GRACE_DAYS, 0)
    else:
        expiry = np.minimum(latest.last, latest.known) + settings.max_age_days + 1

    row = np.searchsorted(latest.known, days, side="right") - 1
    has_value = (row >= 0) & (days < expiry[row])
    values, last = np.full(len(days), np.nan), np.minimum(latest.last, latest.known)[row]
    known = KnownValues(values, np.where(row >= 0, last, NEVER), days >= due[row], int(due[-1]))
    row = row[has_value]
    if not (window := settings.sum_over or settings.mean_over):
        values[has_value] = latest.value[row]
        return known

    days, end = days[has_value], latest.last[row]
    start = _window_start(window, end, days)
    total, count = _window_totals(rows, start, end, days)
    spacing = np.where(length > 1, length, _recent_step(latest.last, length))[row]
    expected = _expected_rows(start, end, spacing)
    is_regular = (spacing == 1) | (length[row] > 1)
    is_whole = count >= MIN_SHARE_OF_WINDOW * expected
    if settings.sum_over:  # a missing day or month takes the mean of the others
        total = total * np.where(is_regular, np.maximum(expected / np.maximum(count, 1), 1), 1)
    else:
        total, is_whole = total / np.maximum(count, 1), is_whole | ~is_regular
    values[has_value] = np.where(is_whole & (count > 0), total, np.nan)
    return known


def _recent_step(days: Integers, if_first: Integers) -> Integers:
    """Give each of some ascending days the lower median of the last 6 gaps between distinct ones.

    A median passes over the long gap of a series that stops each summer.
    """
    distinct, position = np.unique(days, return_inverse=True)
    padded = np.append(np.full(RECENT_GAPS, np.iinfo(np.int64).max), np.diff(distinct))
    gaps = np.sort(sliding_window_view(padded, RECENT_GAPS), axis=1)
    count = np.minimum(np.arange(len(distinct)), RECENT_GAPS)
    median = gaps[np.arange(len(distinct)), np.maximum(count - 1, 0) // 2]
    return np.where(position > 0, median[position], if_first)


def _one_step_later(days: Integers, step: Integers) -> Integers:
    """Add a step to each day. A month is a calendar month, and no step is longer than a year."""
    is_month = (step >= MIN_MONTH_DAYS) & (step <= MAX_MONTH_DAYS)
    by_calendar = is_month | (step >= MIN_YEAR_DAYS)
    later = days + step
    later[by_calendar] = _months_later(days[by_calendar], np.where(is_month, 1, 12)[by_calendar])
    return later


def _months_later(days: Integers, months: Integers | int) -> Integers:
    """Move each day by some months, to the same day of the month, or else to its last."""
    month = calendar.months_from_dates(days.astype("datetime64[D]"))
    into_month = days - calendar.first_days(month).astype(np.int64)
    into_month = np.minimum(into_month, calendar.month_lengths(month + months) - 1)
    return np.asarray(calendar.first_days(month + months).astype(np.int64) + into_month)


def _window_start(window: str, end: Integers, issued: Integers) -> Integers:
    """Return the first day of a window, such as "30 days", that closes with each day of `end`."""
    if window == WATER_YEAR_WINDOW:
        years, _ = calendar.year_and_day(issued.astype("datetime64[D]"))
        return calendar.first_of_month(years, 0).astype(np.int64)
    count, unit = window.split()
    return end + 1 - int(count) if unit == "days" else _months_later(end + 1, -int(count))


def _expected_rows(start: Integers, end: Integers, spacing: Integers) -> Integers:
    """Count the rows that a window should have, if they are `spacing` days apart."""
    before, last = (calendar.months_from_dates(d.astype("datetime64[D]")) for d in (start, end + 1))
    is_month = (spacing >= MIN_MONTH_DAYS) & (spacing <= MAX_MONTH_DAYS)
    return np.where(is_month, last - before, (end + 1 - start) // spacing)


def _window_totals(
    rows: DatedRows, start: Integers, end: Integers, issued: Integers
) -> tuple[Floats, Floats]:
    """Sum and count the rows that end in each window, as they stood on its issue date."""
    is_revised = np.append(rows.last[1:] == rows.last[:-1], False)
    revised_on = np.where(is_revised, np.roll(rows.known, -1), np.iinfo(np.int64).max)
    begin = np.searchsorted(rows.last, start)
    sizes = np.maximum(np.searchsorted(rows.last, end, side="right") - begin, 0)
    total, count = np.zeros((2, len(issued)))
    for part in np.array_split(np.arange(len(issued)), 1 + sizes.sum() // ROWS_AT_ONCE):
        # Each window's rows, end to end.
        window = np.repeat(part, sizes[part])
        row = begin[window] + np.arange(len(window))
        row -= np.repeat(sizes[part].cumsum() - sizes[part], sizes[part])
        stands = (rows.known[row] <= issued[window]) & (issued[window] < revised_on[row])
        total += np.bincount(window[stands], rows.value[row[stands]], len(issued))
        count += np.bincount(window[stands], minlength=len(issued))
    return total, count
