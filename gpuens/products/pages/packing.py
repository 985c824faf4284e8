"""Pack a site's tables into a page. `unpack` in page.js reads them when the site is chosen."""

import base64
import gzip
import json
from collections.abc import Mapping

import numpy as np
import pandas as pd

from gpuens.backends.base import Floats, Int32s
from gpuens.verification.cases import Columns

MANTISSAS = 9000  # 1.000 to 9.999: four significant digits
MIN_EXPONENT = -99
ZERO, GAP = 0, 1  # codes that no other number has


def pack_tables(tables: Mapping[str, Columns | pd.DataFrame]) -> dict[str, str]:
    """Encode each table as gzipped bytes in base 64, with floats to four significant digits.

    The bytes are a line of JSON, with the columns that are not floats, and then the floats' codes.
    Each code is stored as its step from the column before, since neighbouring quantiles are close.
    All the lowest bytes come first, then the next, so that the high ones make runs of zeros.
    """
    packed = {}
    for name, table in tables.items():
        columns = {key: np.asarray(values) for key, values in table.items()}
        floats = [key for key, values in columns.items() if values.dtype.kind == "f"]
        exact = {key: values.tolist() for key, values in columns.items() if key not in floats}
        rows = len(next(iter(columns.values())))
        header = json.dumps({"rows": rows, "exact": exact, "floats": floats})
        codes = _codes(np.array([columns[key] for key in floats], np.float64))
        steps = np.diff(codes, axis=0, prepend=0).astype("<i4")
        content = f"{header}\n".encode() + steps.view(np.uint8).reshape(-1, 4).T.tobytes()
        packed[name] = base64.b64encode(gzip.compress(content, 6, mtime=0)).decode()
    return packed


def _codes(values: Floats) -> Int32s:
    """Number the four-digit decimals in order, so that 9.999 is followed by 10.00."""
    is_known, size = np.isfinite(values), np.abs(values)
    is_coded = is_known & (size >= 10.0 ** (MIN_EXPONENT + 1))
    size = np.where(is_coded, size, 1.0)
    exponent = np.floor(np.log10(size))
    mantissa = np.rint(size * 10 ** (3 - exponent))
    codes = np.copysign((exponent - MIN_EXPONENT) * MANTISSAS + mantissa - 1000, values)
    return np.where(is_coded, codes, np.where(is_known, ZERO, GAP)).astype(np.int32)
