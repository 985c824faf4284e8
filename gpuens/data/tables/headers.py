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
from gpuens.data.tables.missing_codes import declared_codes
from gpuens.data.units import known_unit

SEPARATORS = ",\t;|"
ROWS_UNDER_A_HEADER = 4  # that may describe its columns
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
    """The names of a table's columns, and where and how its rows are written."""

    names: list[str]
    separator: str
    first_row: int  # the position of the first line under it


def find_header(lines: list[str], key: tuple[str, ...]) -> Header | None:
    """Find the header: the fullest row that has a `key` column.

    A title may have that word too, but has fewer cells. A comment counts only if no other row does.
    """
    best, best_rank = None, (False, 0, 0)
    for number, line in enumerate(lines):
        for separator in [mark for mark in SEPARATORS if mark in line] or ",":
            cells = split_line(line.lstrip("# "), separator)
            filled = [cell for cell in cells if cell]
            has_key = any(is_among(cell, key) for cell in filled)
            if not has_key or 3 * sum(bool(known_unit(c)) for c in filled) >= 2 * len(filled):
                continue  # a row that is mostly units stands under the header
            rank = not is_comment(line), len(filled), sum(not decimal_marks(c) for c in filled)
            if rank > best_rank:
                best, best_rank = Header(cells, separator, number + 1), rank
    return best and _with_units_row(best, lines)


def unlabelled_header(lines: list[str], path: Path, stated_names: str | None) -> Header | None:
    """Make a header for a table whose first column has dates or years, but no name.

    The names come from `stated_names`, or else from the line above the first row. Without either,
    one column of values is named for the file, and twelve for the months.
    """
    for number, line in enumerate(lines):
        # The comma comes last, since beside another separator it may be a decimal mark.
        separator = next((mark for mark in reversed(SEPARATORS) if mark in line), SEPARATORS[-1])
        cells = split_line(line, separator)
        if is_comment(line) or len(cells) < 2 or not (stated_names or _time_column_name(cells[0])):
            continue
        if stated_names:
            if any(decimal_marks(cell) for cell in cells):
                return Header(split_line(stated_names, ","), separator, number)
            continue
        line_above = next((text for text in reversed(lines[:number]) if text.strip()), "")
        above = split_line(line_above, separator)
        if len(above) >= len(cells) and any(above[1:]):
            return (
                None
                if above[0]
                else Header([_time_column_name(cells[0]), *above[1:]], separator, number)
            )
        names = {2: [path.stem], 13: MONTH_NAMES}.get(len(cells))
        return Header([_time_column_name(cells[0]), *names], separator, number) if names else None
    return None


def rows_of_data(tail: list[str], header: Header) -> int:
    """Count the lines of `tail`, the end of a file, that come before its notes and totals."""
    time = time_position(header.names)
    named = [position for position, name in enumerate(header.names) if name]
    # Walk up from the end to the last row of data, keeping each line's time and filled cells.
    trailing: list[tuple[str, list[str]]] = []
    for line in reversed(tail):
        cells = split_line(line, header.separator) + [""] * len(header.names)
        filled = [cells[position] for position in named if cells[position]]
        time_cell = "" if time is None else cells[time]
        if time is None:
            is_note = len(filled) < 2 or not any(map(decimal_marks, filled))
            is_note = (
                is_note
                and any(start.match(cells[0]) for start in (MARKED_NOTE, SENTENCE))
                and line.count('"') % 2 == 0
            )
            is_data = bool(filled) and not is_note and filled[0].casefold() not in TOTALS
        else:
            is_data = len(filled) > 1 and (
                looks_like_a_year(time_cell) or looks_like_a_date(time_cell)
            )
            is_data = is_data and not MARKED_NOTE.match(filled[0])
        if len(set(filled) & set(header.names)) > 1 and trailing:  # a second table is not a note
            return len(tail)
        if is_data:
            break
        trailing.insert(0, (time_cell, filled))
    has_numbers = [len(filled) > 1 and any(map(decimal_marks, filled)) for _, filled in trailing]
    if sum(has_numbers) > MAX_SUMMARY_ROWS:
        return len(tail)
    # A row of numbers that touches the data, and does not call itself a total, is a faulty row.
    faulty = 0
    for (time_cell, filled), is_numeric in zip(trailing, has_numbers, strict=True):
        if (
            not is_numeric
            or SPAN_OF_YEARS.fullmatch(time_cell)
            or any(map(SUMMARY.fullmatch, filled))
            or (declared_codes(" ".join(filled), lambda: ".") and not decimal_marks(time_cell))
        ):
            break
        faulty += 1
    return len(tail) - len(trailing) + faulty


def years_across(names: list[str]) -> dict[str, int]:
    """Map headers to years, if at least three are years and all of those are plausible.

    Otherwise the result is empty, since such headers may be the IDs of stations.
    """
    years = {name: parse_year(name) for name in names if looks_like_a_year(name)}
    are_years = len(years) > 2 and all(1800 < year < 2200 for year in years.values())
    return years if are_years else {}


def time_position(names: list[str]) -> int | None:
    """Find the column that has each row's year or date, unless years run across the table."""
    if years_across(names):
        return None
    positions = (
        n for label in column_names.TIME for n, name in enumerate(names) if is_among(name, (label,))
    )
    return next(positions, None)


def is_comment(line: str) -> bool:
    """Tell whether a line starts with #, even inside a spreadsheet's quotes."""
    return line.lstrip('"').startswith("#")


def split_line(line: str, separator: str) -> list[str]:
    """Split one line into its cells, without their quotes and spaces."""
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [line]


def _time_column_name(cell: str) -> str:
    return "year" if looks_like_a_year(cell) else "date" if looks_like_a_date(cell) else ""


def _is_units_row(cells: list[str]) -> bool:
    units = sum(bool(known_unit(cell)) for cell in cells)
    return units > 0 and all(is_blank(cell) or not decimal_marks(cell) for cell in cells)


def _with_units_row(header: Header, lines: list[str]) -> Header:
    """Add a row of units to the names, and skip it and any rows of description above it."""
    names, first_row = list(header.names), header.first_row
    below = [split_line(line, header.separator) for line in lines[first_row:][:ROWS_UNDER_A_HEADER]]
    for offset, cells in enumerate(below):
        if any(decimal_marks(cell) for cell in cells):
            break
        if _is_units_row(cells):
            for position, cell in enumerate(cells[: len(names)]):
                if names[position] and known_unit(cell):
                    names[position] += f" ({cell.strip('()[]')})"
            first_row += offset + 1
            break
    return Header(names, header.separator, first_row)
