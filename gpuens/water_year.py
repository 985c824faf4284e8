"""The water year: it starts on 1 October, and is named for the calendar year it ends in."""

from datetime import date

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuens.backends.base import Integers

DAYS = 366


def month_position(month: ArrayLike) -> Integers:
    """0 for October, up to 11 for September."""
    return (np.asarray(month, dtype=np.int64) - 10) % 12


def current_water_year() -> int:
    return int(year_and_day(np.array([date.today()], "datetime64[D]"))[0][0])


def month_and_day(issue: str) -> tuple[int, int]:
    month, day = issue.split("-")
    return int(month), int(day)


def first_of_month(years: ArrayLike, position: ArrayLike) -> NDArray[np.datetime64]:
    months_since_1970 = (np.asarray(years) - 1970) * 12 - 3 + np.asarray(position)
    return np.asarray(months_since_1970).astype("datetime64[M]").astype("datetime64[D]")


def days_before(years: ArrayLike, month: ArrayLike, day: ArrayLike = 1) -> Integers:
    """How many days of each water year come before that calendar day."""
    elapsed = first_of_month(years, month_position(month)) - first_of_month(years, 0)
    return np.asarray(elapsed.astype(np.int64) + np.asarray(day) - 1)


def year_and_day(dates: NDArray[np.datetime64]) -> tuple[Integers, Integers]:
    """Each date's water year, and its day of that year, counted from 0."""
    years = (dates.astype("datetime64[M]").astype(np.int64) + 3) // 12 + 1970
    return years, (dates - first_of_month(years, 0)).astype(np.int64)
