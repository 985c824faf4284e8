"""Results as text for standard output."""

import json
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gpuens.products.exports.spreadsheets import csv_text


def aligned(rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """The first `labels` columns to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    justify = [str.ljust] * labels + [str.rjust] * (len(widths) - labels)
    cells = (zip(justify, row, widths, strict=True) for row in rows)
    lines = ("  ".join(fit(text, width) for fit, text, width in row) for row in cells)
    return "\n".join(line.rstrip() for line in lines)


def cell(value: Any, places: int = 3) -> str:
    if isinstance(value, Integral):
        return f"{value:,}"
    return "-" if value != value else f"{value:z,.{places}f}"


def as_csv(table: pd.DataFrame) -> str:
    return csv_text(table.reset_index(), digits=10).rstrip("\n")


def as_json(content: Mapping[str, Any]) -> str:
    """With null for NaN, which JSON lacks."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        if isinstance(value, list):
            return [plain(item) for item in value]
        return None if value != value else value

    return json.dumps(plain(content), indent=2)
