"""Text with separators between its cells, as a `Table`."""

import io
import re
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from gpuens.errors import InputError
from gpuens.records.footnotes import SUMMARY, rows_of_data, time_position
from gpuens.records.headers import Header, find_header, is_comment, unlabelled_header
from gpuens.records.meanings import column_meaning
from gpuens.records.spaced_text import spaced_to_csv
from gpuens.records.table import Table
from gpuens.table_source import TableSource, how_to_set

MAX_COLUMNS = 20_000
MAX_LINE_CHARACTERS = 1 << 20
LINES_ABOVE_HEADER = 200  # beside comments
MAX_LINES_OF_NOTES = 2000
MAX_SPACED_CHARACTERS = 50 << 20
RDB_FORMAT = re.compile(r"\d+[sdn]")


class NoTableError(InputError):
    """Of a workbook, another sheet may have one."""


def delimited_table(
    text: str, source: TableSource, key: tuple[str, ...], sheet: str | None = None
) -> Table:
    name = f"{source.path}, sheet '{sheet}'" if sheet else str(source.path)
    head = _head(text, name)
    header = _header(head, source, key)
    is_spaced = not header or sum(map(bool, header.names)) < 2
    if is_spaced and not sheet and len(text) < MAX_SPACED_CHARACTERS:
        spaced = spaced_to_csv(text, source.path, key) or ""
        if found := _header(_head(spaced, name), source, key):
            text, header = spaced, found
    if header is None:
        raise _no_header(head, name, key)
    if len(header.names) > MAX_COLUMNS:
        raise InputError(
            f"{name}: {len(header.names):,} columns is over the limit of {MAX_COLUMNS:,}."
        )
    body, left_out = _body(text, header)
    frame = _without_other_rows(_cells(body, header, name), name)
    preamble = "\n".join(head[: header.first_row])
    return Table(source, frame, "", header.separator, sheet, preamble, left_out)


def _head(text: str, name: str) -> list[str]:
    lines, counted = list[str](), 0
    for line in io.StringIO(text[: 16 * MAX_LINE_CHARACTERS]):
        if len(line) > MAX_LINE_CHARACTERS:
            raise InputError(f"{name}, line {len(lines) + 1}: longer than the limit of 1 MB.")
        lines.append(line.rstrip("\n"))
        if (counted := counted + (not is_comment(line))) > LINES_ABOVE_HEADER:
            break
    return lines


def _header(head: list[str], source: TableSource, key: tuple[str, ...]) -> Header | None:
    given = source.settings.get("header")
    return (None if given else find_header(head, key)) or unlabelled_header(
        head, source.path, given
    )


def _no_header(head: list[str], name: str, key: tuple[str, ...]) -> NoTableError:
    for number, line in enumerate(head, 1):
        if line.strip(", \t") and not is_comment(line):
            return NoTableError(
                f"{name}: no header row with a '{key[0]}' column. Line {number} has: {line[:200]}. "
                f"{how_to_set('header', f'{key[0]},NAME,...')} to name the columns."
            )
    return NoTableError(f"{name}: the file is empty.")


def _body(text: str, header: Header) -> tuple[str, str]:
    """The lines under the header without the notes at the end, and which lines those are."""
    body = (text + "\n").split("\n", header.first_row)[-1]
    if "#" in body:
        body = re.sub(r'(?m)^"?#(?!N/A).*$', "", body)
    lines = body.rstrip().rsplit("\n", MAX_LINES_OF_NOTES)
    start = int(len(lines) > MAX_LINES_OF_NOTES)
    end = start + rows_of_data(lines[start:], header)
    body = "\n".join(lines[:end])
    first = header.first_row + body.count("\n") + 2
    notes = [n for n, line in enumerate(lines[end:], first) if line.strip(f" {header.separator}")]
    ends = sorted({*notes[:1], *notes[-1:]})
    return body, f"line{'s' * (len(ends) > 1)} {' to '.join(map(str, ends))}" if ends else ""


def _cells(body: str, header: Header, name: str) -> pd.DataFrame:
    """As categorical text, indexed by line number, without blank rows and unnamed columns."""
    above, spare = header.first_row - 1, len(header.names)
    # A blank first row fixes the width. The spare column catches a row with a cell too many.
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.StringIO(header.separator * spare + "\n" + _trimmed(body, header.separator)),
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
    filled = np.array([_where(frame[column], _has_content) for column in frame.columns])
    if filled[spare].any():
        raise _too_many_cells(name, frame.index[filled[spare]][0])
    named = [position for position, text in enumerate(header.names) if text]
    frame = frame.iloc[np.flatnonzero(filled[named].any(axis=0)), named]
    return frame.set_axis([header.names[position] for position in named], axis="columns")


def _trimmed(body: str, separator: str) -> str:
    """A spreadsheet pads some rows with empty cells, beyond the header's."""
    doubled = 2 * separator
    if f"{doubled}\n" not in body and not body.endswith(doubled):
        return body
    return "\n".join(line.rstrip(separator) for line in body.split("\n"))


def _has_content(text: str) -> bool:
    """A rule under the header has none."""
    return bool(text.strip().strip("-=_"))


def _where(column: "pd.Series[str]", test: Callable[[str], object]) -> np.ndarray:
    passes = np.array([bool(test(text)) for text in column.cat.categories.tolist()] + [False])
    return np.asarray(passes[column.cat.codes.to_numpy()])


def _without_other_rows(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Subtotals, the header again where files were joined, and USGS's row of formats."""
    names = [str(header) for header in frame.columns]
    position = time_position(names) or 0
    column = frame.iloc[:, position]
    repeated = _where(column, lambda text: text.strip(" \ufeff") in names)
    for line, row in frame[repeated].iterrows():
        meanings = [column_meaning(str(cell).strip(" \ufeff")) for cell in row]
        if time_position(names) is not None and meanings != [column_meaning(n) for n in names]:
            raise InputError(
                f"{name}, line {line}: a second table, with other columns. Give each its own file."
            )
    other = repeated & _where(frame.iloc[:, 0], lambda text: text.strip(" \ufeff") == names[0])
    if time_position(names) is not None:
        other |= _where(column, lambda t: SUMMARY.fullmatch(t.strip()) or RDB_FORMAT.fullmatch(t))
    return frame[~other] if other.any() else frame


def _too_many_cells(name: str, line: int) -> InputError:
    return InputError(
        f"{name}, line {line}: more cells than the header has. A value that holds the separator "
        "needs quotes."
    )


def _parser_fault(message: str, name: str, above: int) -> InputError:
    if found := re.search(r"fields in line (\d+)", message):
        return _too_many_cells(name, above + int(found[1]))
    if found := re.search(r"inside string starting at row (\d+)", message):
        return InputError(f"{name}, line {above + int(found[1]) + 1}: a quote is never closed.")
    return InputError(f"{name}: not a table ({message.strip()}).")
