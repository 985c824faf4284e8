"""Find a table's header among titles and comments, and say what its columns are called."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from gpuens.records import labels
from gpuens.records.dates import looks_like_a_date
from gpuens.records.labels import is_among
from gpuens.records.spellings import MONTH_NAMES, decimal_marks, is_blank, looks_like_a_year
from gpuens.records.units import known_unit

SEPARATORS = ",\t;|"
ROWS_UNDER_A_HEADER = 4  # that may describe its columns
GAUGES_ACROSS = re.compile(r"(?i).*\b(gauge|gage|station|site) (number|no|id)\W*")


@dataclass(frozen=True)
class Header:
    names: list[str]
    separator: str
    first_row: int  # the position of the first line under it


def cells_of(line: str, separator: str) -> list[str]:
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def is_comment(line: str) -> bool:
    return line.lstrip('"').startswith("#")


def find_header(lines: list[str], key: tuple[str, ...]) -> Header | None:
    """The fullest row that has a `key` column. A title may have that word too, but fewer cells."""
    best, best_rank = None, (False, 0, 0)
    for number, line in enumerate(lines):
        for separator in [mark for mark in SEPARATORS if mark in line] or ",":
            cells = cells_of(line.lstrip("# "), separator)
            filled = [cell for cell in cells if cell]
            has_key = any(is_among(cell, key) or GAUGES_ACROSS.fullmatch(cell) for cell in filled)
            if has_key and 3 * sum(bool(known_unit(cell)) for cell in filled) < 2 * len(filled):
                rank = not is_comment(line), len(filled), sum(not decimal_marks(c) for c in filled)
                if rank > best_rank:
                    best, best_rank = Header(cells, separator, number + 1), rank
    return best and _with_rows_below(best, lines)


def unlabelled_header(lines: list[str], path: Path, given: str | None) -> Header | None:
    """For a table whose first column has dates or years, and no name. It may have no header."""
    for number, line in enumerate(lines):
        separator = max(SEPARATORS[::-1], key=lambda mark: (mark in line) * (1 + (mark != ",")))
        cells = cells_of(line, separator)
        if is_comment(line) or len(cells) < 2 or not (given or _time_name(cells[0])):
            continue
        if given:
            if any(decimal_marks(cell) for cell in cells):
                return Header(cells_of(given, ","), separator, number)
            continue
        above = cells_of(
            next((text for text in lines[:number][::-1] if text.strip()), ""), separator
        )
        if len(above) >= len(cells) and any(above[1:]):
            return (
                None if above[0] else Header([_time_name(cells[0]), *above[1:]], separator, number)
            )
        names = {2: [path.stem], 13: MONTH_NAMES}.get(len(cells))
        return Header([_time_name(cells[0]), *names], separator, number) if names else None
    return None


def _time_name(cell: str) -> str:
    return "year" if looks_like_a_year(cell) else "date" if looks_like_a_date(cell) else ""


def _is_units_row(cells: list[str]) -> bool:
    units = sum(bool(known_unit(cell)) for cell in cells)
    return units > 0 and all(is_blank(cell) or not decimal_marks(cell) for cell in cells)


def _with_rows_below(header: Header, lines: list[str]) -> Header:
    """Takes in a row of units, and any rows of description above it."""
    names, first_row = list(header.names), header.first_row
    below = [
        cells_of(line, header.separator) for line in lines[first_row:][: ROWS_UNDER_A_HEADER + 1]
    ]
    across = next((n for n, name in enumerate(names) if GAUGES_ACROSS.fullmatch(name)), None)
    for offset, cells in enumerate(below[:ROWS_UNDER_A_HEADER]):
        if any(decimal_marks(cell) for cell in cells):
            break
        if _is_units_row(cells):
            for position, cell in enumerate(cells[: len(names)]):
                if names[position] and known_unit(cell):
                    names[position] += f" ({cell.strip('()[]')})"
                elif position == across and is_among(cell, labels.TIME):
                    names[position] = cell
            first_row += offset + 1
            break
    # Reclamation's workbook names its row of gauge numbers, where the dates' own name would be.
    data = below[first_row - header.first_row :]
    if across is not None and data and not any(is_among(name, labels.TIME) for name in names):
        cell = data[0][across] if across < len(data[0]) else ""
        if not cell.isdecimal() and looks_like_a_date(cell):
            names[across] = "date"
    return Header(names, header.separator, first_row)
