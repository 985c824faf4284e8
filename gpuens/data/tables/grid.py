"""Lay a long table's rows out on a grid."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from gpuens.backends.base import Floats, Integers
from gpuens.data.job import MAX_YEARS, Hindcast
from gpuens.errors import InputError

MAX_CELLS = 1_000_000_000


class Rows(Protocol):
    def __len__(self) -> int: ...

    def place(self, *rows: int) -> str: ...


class Grid:
    """Where each row of a table belongs. Rows that fall outside the shape are left out."""

    def __init__(
        self, table: Rows, indices: Sequence[NDArray[np.integer]], shape: tuple[int, ...]
    ) -> None:
        self.table, self.shape, self.size = table, shape, math.prod(shape)
        if self.size > MAX_CELLS:
            raise InputError(
                f"{table}: the job needs {self.size:,} values of each column, over the limit "
                f"of {MAX_CELLS:,}. Run fewer sites or years at a time."
            )
        self.inside = np.ones(len(table), dtype=bool)
        self.cell = np.zeros(len(table), dtype=np.int32)
        for index, length in zip(indices, shape, strict=True):
            self.inside &= (index >= 0) & (index < length)
            self.cell *= length
            self.cell += index
        self.cell[~self.inside] = self.size

    def fill(self, column: str, values: Floats) -> Floats:
        """NaN where there is no row. Repeated rows merge if they agree, and are refused if not."""
        has_value = ~np.isnan(values)
        cell = self.cell if has_value.all() else np.where(has_value, self.cell, self.size)
        grid = np.full(self.size + 1, np.nan)  # one spare cell takes the rows that are left out
        grid[cell] = values
        if np.count_nonzero(~np.isnan(grid[:-1])) == np.count_nonzero(has_value & self.inside):
            return grid[:-1].reshape(self.shape)
        clashes = (grid[cell] != values) & (cell < self.size)
        if clashes.any():
            first = int(clashes.argmax())
            second = int(((cell == cell[first]) & (values != values[first])).argmax())
            rows = sorted((first, second))
            given = " and ".join(f"{values[row]:.12g}" for row in rows)
            raise InputError(
                f"{self.table.place(*rows)}: the same record twice, with '{column}' as {given}."
            )
        return grid[:-1].reshape(self.shape)


def year_axis(
    table: Rows, years: Integers, held: Integers, settings: Hindcast | None
) -> tuple[Integers, tuple[int, int]]:
    """Every year that is trained on or forecast, and the first and last that are forecast.

    `years` are the rows', and `held` those that have an outcome.
    """
    if not held.size:
        raise InputError(f"{table}: there is no outcome for any of the job's sites.")
    record = int(held.min()), int(held.max())
    if settings is None:
        return np.arange(record[0], record[1] + 1), record
    earliest, latest = (int((years == year).argmax()) for year in record)
    for key, asked in (("train_years", settings.train_years), ("years", settings.years)):
        if asked and (asked[1] < record[0] or (key == "train_years" and asked[0] > record[1])):
            raise InputError(
                f"{table}: the outcomes run from {record[0]} to {record[1]}, but the job's "
                f"'{key}' are {asked[0]} to {asked[1]}."
            )
    forecast, train = settings.years or record, settings.train_years or record
    first = min(forecast[0], max(train[0], record[0]))
    last = max(forecast[1], min(train[1], record[1]))
    if last - first >= MAX_YEARS:
        raise InputError(
            f"{table.place(earliest, latest)}: the years {first} to {last} are more than the limit "
            f"of {MAX_YEARS}. Mend the year, or set 'years' and 'train_years' in the job."
        )
    return np.arange(first, last + 1), forecast
