"""Find values that cannot be true. No rule looks at a later day or another year, so none leaks."""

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
SWE_LEAP_IN, SWE_LEAP_IN_A_DAY = 15.0, 2.0


def _missing_codes(values: Floats) -> NDArray[np.intp]:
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


@dataclass
class Screen:
    """Screens columns, and counts what it changed: {"file: column": {reason: values}}."""

    counts: dict[str, dict[str, int]] = field(default_factory=dict)

    def values(
        self,
        table: Table,
        column: str,
        factor: float = 1.0,
        least: float = -MAX_NUMBER,
        most: float = MAX_NUMBER,
        wanted: Booleans | bool = True,
    ) -> Floats:
        """The column times `factor`, with NaN for missing-value codes and beyond the limits."""
        values = table.numbers(column).copy()
        coded = _missing_codes(values)
        values[coded] = np.nan
        if factor != 1:
            values *= factor
        impossible = np.flatnonzero((values < least) | (values > most))
        values[impossible] = np.nan
        wanted = np.broadcast_to(wanted, values.shape)
        self._note(f"{table.path.name}: {column}", "missing-value codes", wanted[coded].sum())
        self._note(f"{table.path.name}: {column}", "impossible values", wanted[impossible].sum())
        return values

    def snow(self, name: str, swe: Floats) -> None:
        """In place on (day, ...) inches: drift becomes zero, and leaps past the peak NaN."""
        drift = swe < 0
        swe[drift] = 0.0
        self._note(name, "small negatives set to zero", np.count_nonzero(drift))
        peak, allowance = np.zeros(swe.shape[1:]), np.full(swe.shape[1:], SWE_LEAP_IN)
        leaps = 0
        for today in swe:
            allowance += SWE_LEAP_IN_A_DAY
            leap = today > peak + allowance
            leaps += int(np.count_nonzero(leap))
            today[leap] = np.nan
            np.fmax(peak, today, out=peak)
            allowance[today >= 0] = SWE_LEAP_IN
        self._note(name, "impossible values", leaps)

    def _note(self, name: str, reason: str, count: int | np.integer) -> None:
        if count:
            reasons = self.counts.setdefault(name, {})
            reasons[reason] = reasons.get(reason, 0) + int(count)
