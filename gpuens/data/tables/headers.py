"""Find a table's header among titles and comments, and its last row above notes and totals."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from gpuens.data.tables import column_names
from gpuens.data.tables.cells import (
    MONTH_NAMES,
    decimal_marks,
    is_blank,
    looks_like_a_date,
    looks_like_a_year,
    parse_year,
)
from gpuens.data.tables.column_names import is_among
from gpuens.data.units import known_unit

SEPARATORS = ",\t;|"
ROWS_UNDER_A_HEADER = 4  # that may describe its columns
GAUGES_ACROSS = re.compile(r"(?i).*\b(gauge|gage|station|site) (number|no|id)\W*")


SUMMARY = re.compile(
    r"(?i)\W*(grand |sub-?)?(totals?|sum|mean|average|avg|median|normal|min|minimum|max|maximum"
    r"|std|st\.? ?dev|standard deviation|count)\b.*"
)
MARKED_NOTE = re.compile(r"(?i)[*†‡^`]|(notes?|sources?):")
SENTENCE = re.compile(r"(\S+ ){2}")
TOTALS = ("total", "sum", "mean", "average")
SPAN_OF_YEARS = re.compile(r"\d{4} ?[-–] ?\d{4}.*")
MAX_SUMMARY_ROWS = 30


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
                elif position == across and is_among(cell, column_names.TIME):
                    names[position] = cell
            first_row += offset + 1
            break
    # Reclamation's workbook names its row of gauge numbers, where the dates' own name would be.
    data = below[first_row - header.first_row :]
    if across is not None and data and not any(is_among(name, column_names.TIME) for name in names):
        cell = data[0][across] if across < len(data[0]) else ""
        if not cell.isdecimal() and looks_like_a_date(cell):
            names[across] = "date"
    return Header(names, header.separator, first_row)


def years_across(names: list[str]) -> dict[str, int]:
    """The headers that are years, if there are too many, too close together, to be IDs."""
    years = {name: parse_year(name) for name in names if looks_like_a_year(name)}
    return (
        years
        if len(years) > 2 and min(years.values()) > 1800 and max(years.values()) < 2200
        else {}
    )


def time_position(names: list[str]) -> int | None:
    """Of the column that has each row's year or date, unless years run across the table."""
    if years_across(names):
        return None
    found = (
        n for label in column_names.TIME for n, name in enumerate(names) if is_among(name, (label,))
    )
    return next(found, None)


def rows_of_data(tail: list[str], header: Header) -> int:
    """How many of the last lines of a file come before its notes."""
    time = time_position(header.names)
    named = [position for position, name in enumerate(header.names) if name]
    after: list[tuple[str, list[str]]] = []
    for line in reversed(tail):
        cells = cells_of(line, header.separator) + [""] * len(header.names)
        filled = [cells[position] for position in named if cells[position]]
        when = "" if time is None else cells[time]
        if time is None:
            is_note = len(filled) < 2 or not any(map(decimal_marks, filled))
            is_note = (
                is_note
                and any(start.match(cells[0]) for start in (MARKED_NOTE, SENTENCE))
                and line.count('"') % 2 == 0
            )
            is_data = bool(filled) and not is_note and filled[0].casefold() not in TOTALS
        else:
            is_data = len(filled) > 1 and (looks_like_a_year(when) or looks_like_a_date(when))
            is_data = is_data and not MARKED_NOTE.match(filled[0])
        if len(set(filled) & set(header.names)) > 1 and after:  # a second table is not a note
            return len(tail)
        if is_data:
            break
        after.insert(0, (when, filled))
    has_numbers = [len(filled) > 1 and any(map(decimal_marks, filled)) for _, filled in after]
    if sum(has_numbers) > MAX_SUMMARY_ROWS:
        return len(tail)
    # A row of numbers that touches the data, and does not call itself a total, is a faulty row.
    faulty = 0
    for (when, filled), is_numeric in zip(after, has_numbers, strict=True):
        if not is_numeric or SPAN_OF_YEARS.fullmatch(when) or any(map(SUMMARY.fullmatch, filled)):
            break
        faulty += 1
    return len(tail) - len(after) + faulty
