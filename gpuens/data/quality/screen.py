"""Screen out missing-value codes and values that cannot be true.

The limits are fixed, and the check of snow looks at no later day and no other year.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from gpuens.backends.base import Booleans, Floats
from gpuens.data.quality.flags import Flag, Rule
from gpuens.data.tables.table import Table

MISSING_CODES = (-999999.0, -99999.0, -9999.0, -999.9, -999.0, -99.99, -99.9)
# These can be true, so they are codes only where they stand well above all else in their column.
POSITIVE_CODES = (99.9, 99.99, 999.0, 999.9, 999.99, 9999.0, 99999.0, 999999.0)
CODE_OVER_LARGEST_VALUE = 1.5
MAX_NUMBER = 1e18
MAX_KAF = 1e7  # twice the Amazon's yearly flow
MAX_CFS = 2e7
MAX_SWE_IN = 200.0
MAX_PRECIP_IN = 1000.0
SWE_DRIFT_IN = 5.0  # an empty snow pillow can read this far below zero
MAX_SWE_JUMP_IN = 15.0  # above the year's peak so far
MAX_SWE_GAIN_IN_PER_DAY = 2.0  # added to that for each day since the last good reading


@dataclass
class Screen:
    """Screens columns, and counts the changes as {"file: column": {reason: count}}.

    It also gathers the `flags` of the rules that look along a record, less those `skipped`.
    """

    skipped: tuple[Rule, ...] = ()
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    flags: list[Flag] = field(default_factory=list)

    def applies(self, rule: Rule) -> bool:
        """Tell whether the job leaves a rule on."""
        return rule not in self.skipped

    def values(
        self,
        table: Table,
        column: str,
        factor: float = 1.0,
        minimum: float = -MAX_NUMBER,
        maximum: float = MAX_NUMBER,
        wanted: Booleans | bool = True,
    ) -> Floats:
        """Return a column times `factor`, with NaN for missing-value codes and beyond the limits.

        The limits apply after the factor. Only the `wanted` rows are counted.
        """
        values = np.empty(len(table))
        for rows, block in self.blocks(table, column, factor, minimum, maximum, wanted):
            values[rows] = block
        return values

    def blocks(
        self,
        table: Table,
        column: str,
        factor: float,
        minimum: float,
        maximum: float,
        wanted: Booleans | bool,
    ) -> Iterator[tuple[slice, Floats]]:
        """Screen a column as `values` does, and yield the rows and the values of each block."""
        stands_out = cache(partial(_stands_out, table, column))
        wanted, codes, impossibles = np.broadcast_to(wanted, len(table)), 0, 0
        for rows, numbers in table.number_blocks(column):
            coded, values = _missing_codes(numbers, stands_out), numbers.copy()
            values[coded] = np.nan
            if factor != 1:
                values *= factor
            impossible = np.flatnonzero((values < minimum) | (values > maximum))
            values[impossible] = np.nan
            codes += int(wanted[rows][coded].sum())
            impossibles += int(wanted[rows][impossible].sum())
            yield rows, values
        self._count(f"{table.path.name}: {column}", "missing-value codes", codes)
        self._count(f"{table.path.name}: {column}", "impossible values", impossibles)

    def snow(self, name: str, swe: Floats) -> None:
        """Screen snow water equivalent (day, ...), in inches, in place.

        Negative values become zero, and a jump too far above the year's peak so far becomes NaN.
        """
        peak, allowance = np.zeros(swe.shape[1:]), np.full(swe.shape[1:], MAX_SWE_JUMP_IN)
        drifts = jumps = 0
        for today in swe:
            is_drift = today < 0
            drifts += int(np.count_nonzero(is_drift))
            today[is_drift] = 0.0
            allowance += MAX_SWE_GAIN_IN_PER_DAY
            is_jump = today > peak + allowance
            jumps += int(np.count_nonzero(is_jump))
            today[is_jump] = np.nan
            np.fmax(peak, today, out=peak)
            allowance[today >= 0] = MAX_SWE_JUMP_IN
        self._count(name, "small negatives set to zero", drifts)
        self._count(name, "impossible values", jumps)

    def add(self, other: "Screen") -> None:
        """Add another screen's counts and flags to these."""
        self.flags += other.flags
        for name, reasons in other.counts.items():
            for reason, count in reasons.items():
                self._count(name, reason, count)

    def _count(self, name: str, reason: str, count: int | np.integer) -> None:
        if count:
            reasons = self.counts.setdefault(name, {})
            reasons[reason] = reasons.get(reason, 0) + int(count)


def _missing_codes(values: Floats, is_code: Callable[[np.float32], bool]) -> NDArray[np.intp]:
    """Return the indices of the codes for a missing value. `is_code` judges a positive one."""
    suspects = np.flatnonzero((values < -99) | (values > 99))
    # Single precision, since a Parquet file may hold -99.9 only that well.
    single = np.clip(values[suspects], -1e9, 1e9).astype(np.float32)
    is_coded = np.zeros(len(single), dtype=bool)
    for code in np.array([*MISSING_CODES, *POSITIVE_CODES], dtype=np.float32):
        if (matches := single == code).any() and (code < 0 or is_code(code)):
            is_coded |= matches
    return suspects[is_coded]


def _stands_out(table: Table, column: str, code: np.float32) -> bool:
    """Tell whether one of the `POSITIVE_CODES` is well above all of a column's other values."""
    for _, values in table.number_blocks(column):
        sizes = np.abs(values)
        sizes[_missing_codes(values, lambda _: True)] = 0.0
        if not code > CODE_OVER_LARGEST_VALUE * np.fmax.reduce(sizes, initial=0):
            return False
    return True
