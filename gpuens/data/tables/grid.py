"""Lay a long table's rows out in an array, and choose that array's years."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from gpuens.backends.base import Booleans, Floats, Integers
from gpuens.data.job import MAX_YEARS, Hindcast
from gpuens.data.tables.table import in_blocks
from gpuens.errors import InputError

MAX_CELLS = 1_000_000_000


class Rows(Protocol):
    """A table, or several stacked, that can name its rows in a message."""

    def __len__(self) -> int: ...

    def locate(self, *rows: int) -> str: ...


class Grid:
    """The cell of an array to which each row of a table belongs.

    `indices` has an array for each axis of `shape`, with an index for each row. Rows that fall
    outside the shape are left out, and `inside` marks the others. With no `indices`, the caller
    sets `cell`, a block of rows at a time.
    """

    def __init__(
        self, table: Rows, indices: Sequence[NDArray[np.integer]], shape: tuple[int, ...]
    ) -> None:
        self.table, self.shape, self.size = table, shape, math.prod(shape)
        if self.size > MAX_CELLS:
            raise InputError(
                f"{table}: the job needs {self.size:,} values of each column, over the limit "
                f"of {MAX_CELLS:,}. Run fewer sites or years at a time."
            )
        self.cell = self.cells_at(*indices) if indices else np.empty(len(table), dtype=np.int32)

    def cells_at(self, *indices: NDArray[np.integer] | int) -> NDArray[np.int32]:
        """Return the flat position of the cell at each index, or `size` if that is outside."""
        cell, inside = np.zeros((), np.int64), np.ones((), bool)
        for index, length in zip(indices, self.shape, strict=True):
            cell, inside = cell * length + index, inside & (index >= 0) & (index < length)
        return np.where(inside, cell, self.size).astype(np.int32)

    @cached_property
    def inside(self) -> Booleans:
        """Flags of the rows that have a cell."""
        return self.cell < self.size

    def fill_distinct(self, blocks: Iterable[tuple[slice, Floats]]) -> Floats | None:
        """Fill the grid from blocks of rows and their values, or return None if any rows repeat."""
        grid, count = self._scattered(blocks)
        filled = sum(np.count_nonzero(block == block) for _, block in in_blocks(grid[:-1]))
        return grid[:-1].reshape(self.shape) if filled == count else None

    def _scattered(self, blocks: Iterable[tuple[slice, Floats]]) -> tuple[Floats, int]:
        """Return the flat grid, and the number of values that were put in its cells."""
        grid, count = np.full(self.size + 1, np.nan), 0  # a spare cell takes the rows left out
        for rows, values in blocks:
            cell = self.cell[rows].astype(np.intp)
            cell[np.isnan(values)] = self.size
            grid[cell] = values
            count += int(np.count_nonzero(cell < self.size))
        return grid, count

    def fill(self, column: str, values: Floats) -> Floats:
        """Put each row's value in its cell, and NaN in the other cells.

        Repeated rows merge if they agree, and are refused if not.
        """
        grid, _ = self._scattered(in_blocks(values))
        cell = np.where(np.isnan(values), self.size, self.cell)
        clashes = (grid[cell] != values) & (cell < self.size)
        if clashes.any():
            first = int(clashes.argmax())
            second = int(((cell == cell[first]) & (values != values[first])).argmax())
            rows = sorted((first, second))
            both = " and ".join(f"{values[row]:.12g}" for row in rows)
            raise InputError(
                f"{self.table.locate(*rows)}: the same record twice, with '{column}' as {both}."
            )
        return grid[:-1].reshape(self.shape)


def year_axis(
    table: Rows, years: Integers, outcome_years: Integers, settings: Hindcast | None
) -> tuple[Integers, tuple[int, int]]:
    """Return the years to train on or forecast, and the first and last of those to forecast.

    `years` has each row's year, and `outcome_years` the years that have an outcome.
    """
    if not outcome_years.size:
        raise InputError(
            f"{table}: there is no outcome for any of the sites. A season that is summed "
            "needs every one of its months."
        )
    record = int(outcome_years.min()), int(outcome_years.max())
    if settings is None:
        return np.arange(record[0], record[1] + 1), record
    earliest, latest = (int((years == year).argmax()) for year in record)
    for key, span in (("train_years", settings.train_years), ("years", settings.years)):
        if span and (span[1] < record[0] or (key == "train_years" and span[0] > record[1])):
            raise InputError(
                f"{table}: the outcomes run from {record[0]} to {record[1]}, but the job's "
                f"'{key}' are {span[0]} to {span[1]}."
            )
    forecast, train = settings.years or record, settings.train_years or record
    first = min(forecast[0], max(train[0], record[0]))
    last = max(forecast[1], min(train[1], record[1]))
    if last - first >= MAX_YEARS:
        raise InputError(
            f"{table.locate(earliest, latest)}: the years {first} to {last} are more than the "
            f"limit of {MAX_YEARS}. Mend the year, or set 'years' and 'train_years' in the job."
        )
    return np.arange(first, last + 1), forecast
