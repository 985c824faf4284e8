"""A trace's months. They are counted from October of the water year in which it is issued."""

import numpy as np
from numpy.typing import NDArray

from gpuens.backends.base import Integers
from gpuens.water_year import month_and_day, month_position

JANUARY = 3


def first_month(issue: str) -> int:
    return int(month_position(month_and_day(issue)[0]))


def month_labels(months: Integers) -> list[str]:
    """Y1-11 is November of the first water year, and Y2-04 April of the second."""
    return [f"Y{month // 12 + 1}-{(month + 9) % 12 + 1:02}" for month in months]


def months_of(labels: list[str]) -> Integers:
    parts = np.array([label[1:].split("-") for label in labels], dtype=np.int64)
    return 12 * (parts[:, 0] - 1) + month_position(parts[:, 1])


def month_starts(year: int, labels: list[str]) -> NDArray[np.datetime64]:
    return ((year - 1971) * 12 + 9 + months_of(labels)).astype("datetime64[M]")
