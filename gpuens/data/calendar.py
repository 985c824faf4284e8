"""The water-year calendar, and sums of days to months and of months to seasons.

A water year starts on 1 October and is named for the year in which it ends. A month is numbered
in one of three ways. For November 2004, which is in water year 2005:

    calendar month       11    1 for January, up to 12
    position              1    0 for October, up to 11; a trace's second year goes on from 12
    months since 1970   418    0 for January 1970, as NumPy's datetime64[M] counts

Days of the water year count from 0, so from March on a date is one day later in a leap year.
"""

from collections.abc import Iterable
from datetime import date

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from gpuens.backends.base import Floats, Integers

Dates = NDArray[np.datetime64]

DAYS = 366  # the length of a day axis; its last day is NaN except in a leap year
JANUARY = 3  # its position
MAX_MISSING_DAYS = 3  # in a month that still has a sum


# Months


def month_position(month: ArrayLike) -> Integers:
    """Convert calendar months to positions: 0 for October, up to 11 for September."""
    return (np.asarray(month, dtype=np.int64) - 1 + JANUARY) % 12


def calendar_month(position: ArrayLike) -> Integers:
    """Convert positions, counted from any October, to calendar months from 1 to 12."""
    return (np.asarray(position, dtype=np.int64) - JANUARY) % 12 + 1


def months_from_calendar(years: ArrayLike, month: ArrayLike) -> Integers:
    """Convert calendar years and calendar months to months since 1970."""
    return np.asarray((np.asarray(years) - 1970) * 12 + np.asarray(month) - 1)


def months_from_dates(dates: Dates) -> Integers:
    """Convert dates to months since 1970."""
    return dates.astype("datetime64[M]").astype(np.int64)


def months_since_1970(years: ArrayLike, position: ArrayLike = 0) -> Integers:
    """Convert water years and positions to months since 1970."""
    return np.asarray(months_from_calendar(years, 1) - JANUARY + np.asarray(position))


def year_and_month(months: Integers) -> tuple[Integers, Integers]:
    """Convert months since 1970 to water years and positions."""
    years, position = np.divmod(months + JANUARY, 12)
    return years + 1970, position


# Days


def first_days(months: Integers) -> Dates:
    """Return the date on which each month since 1970 starts."""
    return months.astype("datetime64[M]").astype("datetime64[D]")


def first_of_month(years: ArrayLike, position: ArrayLike) -> Dates:
    """Return the date on which the month at `position` of each water year starts."""
    return first_days(months_since_1970(years, position))


def month_lengths(months: Integers) -> Integers:
    """Count the days of each month since 1970."""
    return (first_days(months + 1) - first_days(months)).astype(np.int64)


def days_in_months(years: Integers) -> Integers:
    """Count the days of every month of the water years, as (month from October, year)."""
    return month_lengths(months_since_1970(years, np.arange(12)[:, None]))


def days_before(years: ArrayLike, month: ArrayLike, day: ArrayLike = 1) -> Integers:
    """Count the days of each water year that come before a calendar month and day."""
    elapsed = first_of_month(years, month_position(month)) - first_of_month(years, 0)
    return np.asarray(elapsed.astype(np.int64) + np.asarray(day) - 1)


def year_and_day(dates: Dates) -> tuple[Integers, Integers]:
    """Convert dates to water years and days of the water year."""
    years = year_and_month(months_from_dates(dates))[0]
    return years, (dates - first_of_month(years, 0)).astype(np.int64)


def eves(dates: Dates) -> Dates:
    """Date readings made at the start of some days by the days that have just ended.

    One of 1 October stays in its water year, whose totals it starts.
    """
    return np.where(year_and_day(dates)[1] == 0, dates, dates - 1)


def period_ends(dates: Dates) -> Dates:
    """Return the last day of each date's month, or of its half if the dates are half months'."""
    months = months_from_dates(dates)
    in_first_half = dates < first_days(months) + 15
    are_halves = np.intersect1d(months[in_first_half], months[~in_first_half]).size > 0
    return np.where(in_first_half & are_halves, first_days(months) + 14, first_days(months + 1) - 1)


def water_year(day: date) -> int:
    """Return the water year of one date."""
    return int(year_and_month(months_from_calendar(day.year, day.month))[0])


def current_water_year() -> int:
    """Return today's water year."""
    return water_year(date.today())


# Issue dates, which are written "MM-DD", and seasons


def month_and_day(issue: str) -> tuple[int, int]:
    """Split an issue date such as "04-01" into its calendar month and day."""
    month, day = issue.split("-")
    return int(month), int(day)


def months_and_days(issues: Iterable[str]) -> tuple[Integers, Integers]:
    """Split several issue dates into an array of calendar months and one of days."""
    month, day = np.array([month_and_day(issue) for issue in issues]).T
    return month, day


def issue_month_position(issue: str) -> int:
    """Return the position of an issue date's month."""
    return int(month_position(month_and_day(issue)[0]))


def issue_dates(archive: xr.Dataset) -> Dates:
    """Return the date of each of an archive's forecasts, as (issue, year)."""
    return dates_of_issues(archive["issue"].to_numpy(), archive["year"].to_numpy())


def dates_of_issues(issues: Iterable[str], years: ArrayLike) -> Dates:
    """Return the date of each issue in each water year, as (issue, year)."""
    month, day = months_and_days(issues)
    firsts = first_of_month(years, month_position(month)[:, None])
    return np.asarray(firsts + (day[:, None] - 1))


def season_bounds(archive: xr.Dataset) -> Dates:
    """Return each season's first day and the day after its last, as (site, year, 2)."""
    first, last = (month_position(archive[name]) for name in ("season_start", "season_end"))
    positions = np.stack([first, last + 1], axis=-1)[:, None]
    return first_of_month(archive["year"].to_numpy()[:, None], positions)


# The months of a trace, which may run through several water years


def month_labels(months: Integers) -> list[str]:
    """Label positions: 1 is "Y1-11", November of the first water year, and 18 is "Y2-04"."""
    return [f"Y{position // 12 + 1}-{calendar_month(position):02}" for position in months]


def months_of(labels: list[str]) -> Integers:
    """Convert the labels of `month_labels` back to positions."""
    year, month = np.array([label[1:].split("-") for label in labels], dtype=np.int64).T
    return np.asarray(12 * (year - 1) + month_position(month))


def month_starts(year: int, labels: list[str]) -> Dates:
    """Convert labels to datetime64[M], for a trace whose first water year is `year`."""
    return months_since_1970(year, months_of(labels)).astype("datetime64[M]")


# Sums


def monthly_sums(daily: Floats, years: Integers) -> Floats:
    """Sum (day, site, year) to (month from October, site, year).

    Up to three missing days take the mean of the month's others; with more, the month is NaN.
    """
    monthly = np.empty((12, *daily.shape[1:]))
    for year, lengths in enumerate(days_in_months(years).T):
        values, starts = daily[: lengths.sum(), :, year], lengths.cumsum() - lengths
        total = np.add.reduceat(np.nan_to_num(values), starts)
        gaps = np.add.reduceat(np.isnan(values).astype(int), starts)
        reported = np.where(gaps <= MAX_MISSING_DAYS, lengths[:, None] - gaps, np.nan)
        monthly[:, :, year] = total * (lengths[:, None] / reported)
    return monthly


def seasonal_sums(monthly: Floats, first: Integers, last: Integers) -> Floats:
    """Sum (month, site, year) to (site, year), from each site's `first` position to its `last`.

    A season with a missing month is NaN.
    """
    position = np.arange(12)[:, None]
    in_season = (position >= first) & (position <= last)
    return np.asarray(np.where(in_season[..., None], monthly, 0.0).sum(axis=0))
