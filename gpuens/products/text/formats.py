"""Tables, numbers, CSV and JSON as text."""

import io
import json
import sys
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from rich.cells import cell_len
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from gpuens.products.exports.spreadsheets import csv_text

GAP = 2  # between columns
MIN_TEXT_WIDTH = 16  # that a column of text is wrapped to
UNLIMITED_WIDTH = 100_000
MAX_FITTED_ROWS = 1000
CONTROL_CHARACTERS = dict.fromkeys(range(32), " ")  # which would move the cursor


def text_table(
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    *,
    labels: int = 1,
    notes: int = 0,
    indent: int = 0,
) -> str:
    """Lay out a table, whose `header` may be empty. No cell is ever read as rich's markup.

    The first `labels` columns and the last `notes` are text, and those between are numbers. On a
    terminal that is too narrow, headings and text wrap, and columns that still do not fit go into
    a further table, with the labels repeated. A number is never broken. In a file or a pipe, each
    row stays on one line.
    """
    headings = header or [""] * len(rows[0])
    rows = [[cell.translate(CONTROL_CHARACTERS) for cell in row] for row in rows]
    widths = [max((cell_len(row[n]) for row in rows), default=0) for n in range(len(headings))]
    full = [max(width, cell_len(heading)) for width, heading in zip(widths, headings, strict=True)]
    room = _terminal_width() - indent
    fits = sum(full) + GAP * (len(full) - 1) <= room
    if fits or len(rows) > MAX_FITTED_ROWS:  # rich takes about a second for each thousand rows
        is_number = [labels <= n < len(full) - notes for n in range(len(full))]
        padded = (
            map(_padded, row, full, is_number) for row in ([header, *rows] if header else rows)
        )
        return "\n".join((" " * indent + (" " * GAP).join(row)).rstrip() for row in padded)

    columns, min_widths = [], []
    for n, heading in enumerate(headings):
        if labels <= n < len(headings) - notes:
            width = max([widths[n], *map(cell_len, heading.split())])
            columns.append(Column(Text(heading), justify="right", width=width, overflow="fold"))
        else:
            width = min(full[n], MIN_TEXT_WIDTH)
            columns.append(Column(Text(heading), overflow="fold"))
        min_widths.append(width)

    console = Console(
        file=(output := io.StringIO()), width=room, color_system=None, force_jupyter=False
    )
    for shown in _column_groups(min_widths, labels, room):
        table = Table(
            *(columns[n].copy() for n in shown),
            box=None,
            show_header=bool(header),
            padding=(0, GAP, 0, 0),
            pad_edge=False,
        )
        for row in rows:
            table.add_row(*(Text(row[n]) for n in shown))
        console.print(table, crop=False)
        console.line()
    lines = output.getvalue().splitlines()[:-1]
    return "\n".join((" " * indent + line).rstrip() for line in lines)


def _padded(text: str, width: int, is_number: bool) -> str:
    padding = " " * (width - cell_len(text))
    return padding + text if is_number else text + padding


def _terminal_width() -> int:
    return Console().width if sys.stdout.isatty() else UNLIMITED_WIDTH


def _column_groups(widths: list[int], labels: int, room: int) -> list[list[int]]:
    """Share columns of these `widths` among tables that fit. Each begins with the labels."""
    groups = [list(range(labels))]
    for column in range(labels, len(widths)):
        needed = sum(widths[n] + GAP for n in groups[-1]) + widths[column]
        if needed > room and len(groups[-1]) > labels:
            groups.append(list(range(labels)))
        groups[-1].append(column)
    return groups


def format_number(value: Any, decimals: int = 3) -> str:
    """Format a number with thousands separators. Integers get no decimals, and a gap is "-"."""
    if isinstance(value, Integral):
        return f"{value:,}"
    return "-" if pd.isna(value) else f"{value:z,.{decimals}f}"


def format_share(share: float) -> str:
    """Format a share as a percent. It is "0%" only for none, and "100%" only for all."""
    if pd.isna(share):
        return "-"
    if share in (0, 1):
        return f"{share:.0%}"
    return "<0.1%" if share < 0.001 else ">99.9%" if share > 0.999 else f"{share:.1%}"


def as_csv(table: pd.DataFrame) -> str:
    """Write a table as CSV, with its index as the first columns."""
    return csv_text(table.reset_index(), digits=10).rstrip("\n")


def as_json(content: Mapping[str, Any]) -> str:
    """Write JSON, with lists for NumPy's arrays and null for NaN, which JSON lacks."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, np.ndarray | np.generic):
            return plain(value.tolist())
        if isinstance(value, list):
            return [plain(item) for item in value]
        return None if value != value else value

    return json.dumps(plain(content), indent=2)
