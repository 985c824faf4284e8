"""The water year, which starts on 1 October and is named for the year in which it ends."""

from collections.abc import Iterable
from datetime import date

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from gpuens.backends.base import Floats, Integers

DAYS = 366


MAX_MISSING_DAYS = 3


Dates = NDArray[np.datetime64]


JANUARY = 3


def month_position(month: ArrayLike) -> Integers:
    """0 for October, up to 11 for September."""
    return (np.asarray(month, dtype=np.int64) - 10) % 12


def calendar_month(position: ArrayLike) -> Integers:
    """The month's number, 1 to 12, at a position counted from any October."""
    return (np.asarray(position, dtype=np.int64) + 9) % 12 + 1


def months_since_1970(years: ArrayLike, position: ArrayLike = 0) -> Integers:
    """Number a month of a water year as NumPy does, with 0 for January 1970."""
    return np.asarray((np.asarray(years) - 1970) * 12 - JANUARY + np.asarray(position))


def year_and_month(months: Integers) -> tuple[Integers, Integers]:
    """The water year and the position in it of each month since 1970."""
    years, position = np.divmod(months + JANUARY, 12)
    return years + 1970, position


def current_water_year() -> int:
    return int(year_and_day(np.array([date.today()], "datetime64[D]"))[0][0])


def month_and_day(issue: str) -> tuple[int, int]:
    month, day = issue.split("-")
    return int(month), int(day)


def months_and_days(issues: Iterable[str]) -> tuple[Integers, Integers]:
    """Split issue dates such as "04-01" into their months and their days."""
    month, day = np.array([month_and_day(issue) for issue in issues]).T
    return month, day


def first_of_month(years: ArrayLike, position: ArrayLike) -> NDArray[np.datetime64]:
    return months_since_1970(years, position).astype("datetime64[M]").astype("datetime64[D]")


def days_before(years: ArrayLike, month: ArrayLike, day: ArrayLike = 1) -> Integers:
    """How many days of each water year come before that calendar day."""
    elapsed = first_of_month(years, month_position(month)) - first_of_month(years, 0)
    return np.asarray(elapsed.astype(np.int64) + np.asarray(day) - 1)


def year_and_day(dates: NDArray[np.datetime64]) -> tuple[Integers, Integers]:
    """Each date's water year, and its day of that year, counted from 0."""
    years = year_and_month(dates.astype("datetime64[M]").astype(np.int64))[0]
    return years, (dates - first_of_month(years, 0)).astype(np.int64)


def days_in_months(years: Integers) -> Integers:
    """(month from October, water year)."""
    return np.diff(first_of_month(years, np.arange(13)[:, None]), axis=0).astype(np.int64)


def monthly_sums(daily: Floats, years: Integers) -> Floats:
    """From (day, place, year) to (month, place, year).

    Up to three missing days take the mean of the month's others; with more, the month is missing.
    """
    lengths = days_in_months(years)
    monthly = np.empty((12, *daily.shape[1:]))
    for year, (days, ends) in enumerate(zip(lengths.T, lengths.cumsum(axis=0).T, strict=True)):
        values = daily[: ends[-1], :, year]
        total = np.add.reduceat(np.nan_to_num(values), ends - days)
        gaps = np.add.reduceat(np.isnan(values).astype(int), ends - days)
        reported = np.where(gaps <= MAX_MISSING_DAYS, days[:, None] - gaps, np.nan)
        monthly[:, :, year] = total * (days[:, None] / reported)
    return monthly


def seasonal_sums(monthly: Floats, first: Integers, last: Integers) -> Floats:
    """From (month, site, year) to (site, year), for each site's months. It needs them all."""
    month = np.arange(12)[:, None]
    in_season = (month >= first) & (month <= last)
    return np.asarray(np.where(in_season[..., None], monthly, 0.0).sum(axis=0))


def issue_dates(archive: xr.Dataset) -> Dates:
    """(issue, year)."""
    month, day = months_and_days(archive["issue"].to_numpy())
    firsts = first_of_month(archive["year"].to_numpy(), month_position(month)[:, None])
    return np.asarray(firsts + (day[:, None] - 1))


def season_bounds(archive: xr.Dataset) -> Dates:
    """(site, year, 2): the season's first day, and the day after its last."""
    first, last = (month_position(archive[name]) for name in ("season_start", "season_end"))
    positions = np.stack([first, last + 1], axis=-1)[:, None]
    return first_of_month(archive["year"].to_numpy()[:, None], positions)


def issue_month_position(issue: str) -> int:
    return int(month_position(month_and_day(issue)[0]))


def month_labels(months: Integers) -> list[str]:
    """Y1-11 is November of the first water year, and Y2-04 April of the second."""
    return [f"Y{month // 12 + 1}-{calendar_month(month):02}" for month in months]


def months_of(labels: list[str]) -> Integers:
    parts = np.array([label[1:].split("-") for label in labels], dtype=np.int64)
    return 12 * (parts[:, 0] - 1) + month_position(parts[:, 1])


def month_starts(year: int, labels: list[str]) -> NDArray[np.datetime64]:
    return months_since_1970(year, months_of(labels)).astype("datetime64[M]")
