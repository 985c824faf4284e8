"""A block's values of a large variable, with no room for the forecasts that were not made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpuens.backends.base import Float32s, Integers


@dataclass(frozen=True)
class Rows:
    """One row for each forecast. Under drop10, nine cells of a block in ten have none.

    A site's year (and repeat) has a row for every issue date or for none, so a row is NaN if its
    season is over. The rows are in the order that an archive stores them: by site, year, repeat,
    and last by issue date.
    """

    shape: tuple[int, ...]  # of the block: (site, issue, year[, repeat])
    cell: Integers  # (row,): positions in the flattened block
    values: Float32s  # (row, ...)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Join the rows of blocks that follow each other by site."""
        starts = np.cumsum([0, *(math.prod(part.shape) for part in parts[:-1])])
        return cls(
            (sum(part.shape[0] for part in parts), *parts[0].shape[1:]),
            np.concatenate([start + part.cell for start, part in zip(starts, parts, strict=True)]),
            np.concatenate([part.values for part in parts]),
        )

    def dense(self) -> Float32s:
        """Put each row in its cell of the block, with NaN in the others."""
        extra = self.values.shape[1:]
        values = np.full((math.prod(self.shape), *extra), np.nan, np.float32)
        values[self.cell] = self.values
        return values.reshape(*self.shape, *extra)


def cells_of(site: Integers, draw: Integers, shape: tuple[int, ...]) -> Integers:
    """List the cells of every issue date, for each site and position in (year[, repeat])."""
    issues, draws = shape[1], math.prod(shape[2:])
    return ((site[:, None] * issues + np.arange(issues)) * draws + draw[:, None]).ravel()
