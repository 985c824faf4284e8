"""Text with separators or spaces between its cells, as a `Table`."""

import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from gpuens.data.files import TableSource, how_to_set
from gpuens.data.tables.cells import month_number
from gpuens.data.tables.column_names import column_meaning, is_among
from gpuens.data.tables.headers import (
    SUMMARY,
    Header,
    find_header,
    is_comment,
    rows_of_data,
    time_position,
    unlabelled_header,
)
from gpuens.data.tables.table import Table, category_list
from gpuens.errors import InputError

MAX_COLUMNS = 20_000
MAX_LINE_CHARACTERS = 1 << 20
LINES_ABOVE_HEADER = 200  # beside comments
MAX_LINES_OF_NOTES = 2000
MAX_SPACED_CHARACTERS = 50 << 20
MIN_LONG_CHARACTERS = 100_000  # of a table that is worth handing to Arrow
CHARACTERS_AT_ONCE = 8 << 20
COMMENT = re.compile(r'(?m)^"?#(?!N/A).*$')
LINE = re.compile(r".*\n|.+")

# For text with spaces between its cells.
# A wide negative value runs into the one before it, as in 2027-999.9-999.9.
CELL = re.compile(r'"[^"]*"|[-+]?[\d.]+(?=-\d+\.\d)|\S+')
NUMBER = re.compile(r"[-+]?[\d.]+")
YEAR_AND_MONTHS = 13


class NoTableError(InputError):
    """No header with rows was found. In a workbook, another sheet may still have a table."""


def delimited_table(
    text: str,
    source: TableSource,
    key: tuple[str, ...],
    sheet: str | None = None,
    names: str | None = None,
) -> Table:
    """Parse text as a `Table`, leaving out titles, comments, notes and totals.

    `key` holds spellings of columns, any of which marks the header row. Text that has no such row
    takes its columns' names from ::header=, or else from `names`, which is written the same way.
    """
    names = source.settings.get("header") or names
    name = f"{source.path}, sheet '{sheet}'" if sheet else str(source.path)
    head = _head(text, name)
    header = _header(head, source.path, key, names)
    is_spaced = not header or sum(map(bool, header.names)) < 2
    if is_spaced and not sheet and len(text) < MAX_SPACED_CHARACTERS:
        spaced = _spaced_to_csv(text, source.path, key, names) or ""
        if spaced_header := _header(_head(spaced, name), source.path, key, names):
            text, header = spaced, spaced_header
    if header is None:
        raise _no_header(head, name, key, names)
    if len(header.names) > MAX_COLUMNS:
        raise InputError(
            f"{name}: {len(header.names):,} columns is over the limit of {MAX_COLUMNS:,}."
        )
    body, left_out, notes = _body(text, header)
    frame = _without_non_data_rows(_read_cells(body, header, name), name)
    if not len(frame):
        raise NoTableError(f"{name}: there are no rows under the header.")
    preamble = "\n".join(head[: header.first_row])
    return Table(
        source,
        frame,
        separator=header.separator,
        sheet=sheet,
        preamble=preamble,
        left_out=left_out,
        notes=notes,
    )


def _head(text: str, name: str) -> list[str]:
    """Return the first lines, among which the header must be."""
    lines, counted = list[str](), 0
    for line in map(re.Match.group, LINE.finditer(text, 0, 16 * MAX_LINE_CHARACTERS)):
        if len(line) > MAX_LINE_CHARACTERS:
            raise InputError(f"{name}, line {len(lines) + 1}: longer than the limit of 1 MB.")
        lines.append(line.rstrip("\n"))
        counted += not is_comment(line)
        if counted > LINES_ABOVE_HEADER:
            break
    return lines


def _header(head: list[str], path: Path, key: tuple[str, ...], names: str | None) -> Header | None:
    return (None if names else find_header(head, key)) or unlabelled_header(head, path, names)


def _no_header(head: list[str], name: str, key: tuple[str, ...], names: str | None) -> NoTableError:
    if names:
        return NoTableError(f"{name}: no row has numbers for the columns {names}.")
    for number, line in enumerate(head, 1):
        if line.strip(", \t") and not is_comment(line):
            return NoTableError(
                f"{name}: no header row with a '{key[0]}' column. Line {number} has: {line[:200]}. "
                f"{how_to_set('header', f'{key[0]},NAME,...')} to name the columns."
            )
    return NoTableError(f"{name}: the file is empty.")


def _body(text: str, header: Header) -> tuple[str, str, str]:
    """Split the text under the header into its rows, the closing notes' lines, and all notes."""
    # A copy of a long text is costly, so this works with positions in it.
    top, comments = 0, []
    for _ in range(header.first_row):
        top = text.find("\n", top) + 1 or len(text)
    if text.find("#", top) >= 0:
        comments, text, top = COMMENT.findall(text, top), COMMENT.sub("", text[top:]), 0
    end = len(text)
    while end > top and text[end - 1].isspace():
        end -= 1
    tail = end
    for _ in range(MAX_LINES_OF_NOTES):
        tail = max(text.rfind("\n", top, max(tail, 0)), top - 1)
    lines = text[tail + 1 : end].split("\n")
    closing = lines[rows_of_data(lines, header) :]
    body = text[top : max(top, end - sum(len(line) + 1 for line in closing))]
    first = header.first_row + body.count("\n") + 2 if closing else 0
    notes = [n for n, line in enumerate(closing, first) if line.strip(f" {header.separator}")]
    left_out = f"line {notes[0]}" if notes else ""
    if len(notes) > 1:
        left_out = f"lines {notes[0]} to {notes[-1]}"
    return body, left_out, "\n".join([*comments, *closing])


def _read_cells(body: str, header: Header, name: str) -> pd.DataFrame:
    """Parse cells as categorical text by line number, without blank rows and unnamed columns."""
    frame = _regular_cells(body, header) if len(body) >= MIN_LONG_CHARACTERS else None
    frame = _any_cells(body, header, name) if frame is None else frame
    named = [position for position, text in enumerate(header.names) if text]
    is_filled = np.zeros(len(frame), dtype=bool)
    for position in named:
        if not is_filled.all():
            is_filled |= _rows_where(frame[position], _has_content)
    frame = frame[named] if is_filled.all() else frame.iloc[np.flatnonzero(is_filled), named]
    return frame.set_axis([header.names[position] for position in named], axis="columns")


def _regular_cells(body: str, header: Header) -> pd.DataFrame | None:
    """Split rows into cells with Arrow, which is several times as quick as `_any_cells`.

    Returns None unless the result is sure to be the same: every row has the header's width, and no
    cell starts with a space or runs over a line.
    """
    from pyarrow import compute, csv

    names = [str(position) for position in range(len(header.names))]
    types = dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))
    options = (
        csv.ReadOptions(column_names=names, block_size=CHARACTERS_AT_ONCE // 2),
        csv.ParseOptions(
            delimiter=header.separator, newlines_in_values='"' in body, ignore_empty_lines=False
        ),
        csv.ConvertOptions(column_types=types, check_utf8=False),
    )
    if "\ufeff" in body:  # Arrow would drop one at the start of a piece
        return None
    pieces, start = [], 0
    while start < len(body):
        end = body.find("\n", start + CHARACTERS_AT_ONCE) + 1 or len(body)
        lines = body[start:end] if end < len(body) else body[start:].removesuffix("\n") + "\n"
        try:
            pieces.append(csv.read_csv(pa.py_buffer(lines.encode()), *options))
        except (pa.ArrowInvalid, UnicodeError):
            return None
        texts = pa.chunked_array(part.dictionary for each in pieces[-1] for part in each.chunks)
        if compute.any(compute.match_substring_regex(texts, r"^ |\n")).as_py():
            return None
        start = end
    frame: pd.DataFrame = pa.concat_tables(pieces).to_pandas(use_threads=False)
    frame.columns = pd.RangeIndex(len(names))
    frame.index = pd.RangeIndex(header.first_row + 1, header.first_row + 1 + len(frame))
    return frame


def _any_cells(body: str, header: Header, name: str) -> pd.DataFrame:
    """Split rows into cells. A short row is filled with blanks, and a long one is refused."""
    above, spare = header.first_row - 1, len(header.names)
    # A blank first row fixes the width. The spare column catches a row with a cell too many.
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.StringIO(
                    header.separator * spare + "\n" + _without_padding(body, header.separator)
                ),
                sep=header.separator,
                header=None,
                dtype="category",
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise _parser_fault(str(error), name, above) from None
    frame.index = pd.RangeIndex(above + 1, above + 1 + len(frame))
    if (is_long := _rows_where(frame[spare], _has_content)).any():
        raise _too_many_cells(name, frame.index[is_long][0])
    return frame


def _without_padding(body: str, separator: str) -> str:
    """Remove the empty cells with which a spreadsheet pads rows beyond the header's width."""
    doubled = 2 * separator
    if f"{doubled}\n" not in body and not body.endswith(doubled):
        return body
    return "\n".join(line.rstrip(separator) for line in body.split("\n"))


def _has_content(text: str) -> bool:
    """Tell whether a cell has more than spaces, or the dashes of a rule under the header."""
    return bool(text.strip().strip("-=_"))


def _rows_where(column: "pd.Series[str]", test: Callable[[str], object]) -> np.ndarray:
    """Mark the rows of a categorical column that pass a test."""
    passes = np.array([bool(test(text)) for text in category_list(column)] + [False])
    if not passes.any():
        return np.zeros(len(column), dtype=bool)
    return np.asarray(passes[column.cat.codes.to_numpy()])


def _without_non_data_rows(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Drop subtotals, and the header repeated where files were joined."""
    names = [str(header) for header in frame.columns]
    position = time_position(names) or 0
    column = frame.iloc[:, position]
    repeated = _rows_where(column, lambda text: text.strip(" \ufeff") in names)
    for line, row in frame[repeated].iterrows():
        meanings = [column_meaning(str(cell).strip(" \ufeff")) for cell in row]
        if time_position(names) is not None and meanings != [column_meaning(n) for n in names]:
            raise InputError(
                f"{name}, line {line}: a second table, with other columns. Give each its own file."
            )
    other = repeated & _rows_where(frame.iloc[:, 0], lambda text: text.strip(" \ufeff") == names[0])
    if time_position(names) is not None:
        other |= _rows_where(column, lambda t: SUMMARY.fullmatch(t.strip()))
    return frame[~other] if other.any() else frame


def _too_many_cells(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line}: more cells than the header has. A value that holds the separator "
        "needs quotes."
    )


def _parser_fault(message: str, name: str, above: int) -> InputError:
    if match := re.search(r"fields in line (\d+)", message):
        return _too_many_cells(name, above + int(match[1]))
    if match := re.search(r"inside string starting at row (\d+)", message):
        return InputError(f"{name}, line {above + int(match[1]) + 1}: a quote is never closed.")
    return InputError(f"{name}: not a table ({message.strip()}).")


def _spaced_to_csv(text: str, path: Path, key: tuple[str, ...], names: str | None) -> str | None:
    """Convert a table with spaces between its cells to CSV, line for line, or return None."""
    lines = text.split("\n")
    rows = [list(CELL.finditer(line)) for line in lines]
    words = [[cell[0] for cell in row] for row in rows]
    if names:
        starts = _first_row_of(words, len(names.split(",")))
    else:
        starts = [number for number in range(len(rows) - 1) if _starts_a_table(words, number, key)]
    has_header = bool(starts) and not names
    if not starts:
        numeric = [
            n for n, row in enumerate(words) if len(row) > 1 and _count_numbers(row) == len(row)
        ]
        starts = numeric[:1]
    if not starts:
        return None
    if len(starts) > 1:
        raise InputError(
            f"{path}, lines {starts[0] + 1} and {starts[1] + 1}: two tables. Keep one."
        )
    first = starts[0]
    width = len(words[first])
    by_month = width == YEAR_AND_MONTHS and (not has_header or bool(month_number(words[first][1])))
    result, edges = [""] * first, None
    for number in range(first, len(lines)):
        cells = words[number]
        is_remark = len(cells) != width and not re.match(r"\s*\d{3}", lines[number])
        if (is_remark and 2 * _count_numbers(cells) < len(cells)) or len(cells) < 2:
            remark = lines[number].strip().replace('"', "")
            cells = [f'"{remark}"'] if cells else []
        elif len(cells) == width:
            edges = [cell.end() for cell in rows[number]] if "  " in lines[number] else None
        elif len(cells) < width:
            # In aligned columns, the right edges of the last full row show which cells are blank.
            by_edge = {cell.end(): cell[0] for cell in rows[number]}
            if edges and by_edge.keys() <= set(edges):
                cells = [by_edge.get(edge, "") for edge in edges]
            elif not by_month or any(map(_count_numbers, words[number + 1 : number + 2])):
                raise InputError(
                    f"{path}, line {number + 1}: a value is missing, and spaces do not show which. "
                    "Write NA in its place."
                )
        result.append(",".join(f'"{c}"' if "," in c and c[0] != '"' else c for c in cells))
    return "\n".join(result)


def _count_numbers(cells: list[str]) -> int:
    return sum(cell[0].isdigit() or bool(NUMBER.fullmatch(cell)) for cell in cells)


def _first_row_of(words: list[list[str]], width: int) -> list[int]:
    """List the first line of numbers with `width` cells, or failing that with any number."""
    numeric = [
        number
        for number, row in enumerate(words)
        if len(row) > 1 and not is_comment(row[0]) and 2 * _count_numbers(row) >= len(row)
    ]
    return ([number for number in numeric if len(words[number]) == width] or numeric)[:1]


def _starts_a_table(words: list[list[str]], number: int, key: tuple[str, ...]) -> bool:
    header = words[number]
    if len(header) < 2 or _count_numbers(header) == len(header):
        return False
    below = next((row for row in words[number + 1 : number + 4] if _count_numbers(row)), [])
    return len(below) == len(header) and any(is_among(word, key) for word in header)
