"""Quality control: screen out missing-value codes and values that cannot be true.

The limits are fixed, and the check of snow looks at no later day and no other year.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from gpuens.backends.base import Booleans, Floats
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
    """Screens columns, and counts the changes as {"file: column": {reason: count}}."""

    counts: dict[str, dict[str, int]] = field(default_factory=dict)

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
        values = table.numbers(column).copy()
        coded = _missing_codes(values)
        values[coded] = np.nan
        if factor != 1:
            values *= factor
        impossible = np.flatnonzero((values < minimum) | (values > maximum))
        values[impossible] = np.nan
        wanted = np.broadcast_to(wanted, values.shape)
        self._count(f"{table.path.name}: {column}", "missing-value codes", wanted[coded].sum())
        self._count(f"{table.path.name}: {column}", "impossible values", wanted[impossible].sum())
        return values

    def snow(self, name: str, swe: Floats) -> None:
        """Screen snow water equivalent (day, ...), in inches, in place.

        Negative values become zero, and a jump too far above the year's peak so far becomes NaN.
        """
        drift = swe < 0
        swe[drift] = 0.0
        self._count(name, "small negatives set to zero", np.count_nonzero(drift))
        peak, allowance = np.zeros(swe.shape[1:]), np.full(swe.shape[1:], MAX_SWE_JUMP_IN)
        jumps = 0
        for today in swe:
            allowance += MAX_SWE_GAIN_IN_PER_DAY
            is_jump = today > peak + allowance
            jumps += int(np.count_nonzero(is_jump))
            today[is_jump] = np.nan
            np.fmax(peak, today, out=peak)
            allowance[today >= 0] = MAX_SWE_JUMP_IN
        self._count(name, "impossible values", jumps)

    def _count(self, name: str, reason: str, count: int | np.integer) -> None:
        if count:
            reasons = self.counts.setdefault(name, {})
            reasons[reason] = reasons.get(reason, 0) + int(count)


def _missing_codes(values: Floats) -> NDArray[np.intp]:
    """Return the indices of the values that are codes for a missing value."""
    suspects = np.flatnonzero((values < -99) | (values > 99))
    # Single precision, since a Parquet file may hold -99.9 only that well.
    single = np.clip(values[suspects], -1e9, 1e9).astype(np.float32)
    is_code = np.isin(single, np.array(MISSING_CODES, dtype=np.float32))
    is_doubtful = np.isin(single, np.array(POSITIVE_CODES, dtype=np.float32))
    if is_doubtful.any():
        others = np.delete(values, suspects[is_code | is_doubtful])
        largest = np.fmax.reduce(np.abs(others), initial=0)
        is_code |= is_doubtful & (single > CODE_OVER_LARGEST_VALUE * largest)
    return suspects[is_code]
