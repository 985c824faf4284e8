"""Open a CSV or Parquet file as a `Table`."""

import csv
import hashlib
import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gpuens.errors import InputError
from gpuens.records.spellings import plain_name
from gpuens.records.table import Table
from gpuens.text_files import decode, read_bytes

MAX_FILE_BYTES = 4 << 30
MAX_COLUMNS = 2000
SEPARATORS = ",\t;|"
LINES_ABOVE_HEADER = 200


def read_table(path: Path, key: Sequence[str]) -> Table:
    """`key` holds the spellings of a column that the table must have; it marks the header row."""
    content = read_bytes(path, MAX_FILE_BYTES)
    digest = hashlib.sha256(content).hexdigest()
    if content.startswith(b"PAR1"):
        return Table(path, _read_parquet(content, path), digest)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: this is a workbook or a zip file. Save the table as CSV.")
    frame, separator = _read_delimited(decode(content, path), path, key)
    return Table(path, frame, digest, separator)


def _read_parquet(content: bytes, path: Path) -> pd.DataFrame:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        names = pq.read_schema(pa.BufferReader(content)).names
        file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=names)
        frame: pd.DataFrame = file.read().to_pandas(
            date_as_object=False, ignore_metadata=True, split_blocks=True
        )
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path}: a damaged Parquet file ({error}).") from None
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    for name in names:
        if name.startswith("__index_level_"):
            del frame[name]
    return frame


def _read_delimited(text: str, path: Path, key: Sequence[str]) -> tuple[pd.DataFrame, str]:
    """Cells as categorical text, indexed by line number, without blank and comment rows."""
    *lines, rest = (text + "\n").split("\n", LINES_ABOVE_HEADER)
    above, separator, header = _find_header(lines, path, key)
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{path}: {len(header):,} columns is over the limit of {MAX_COLUMNS:,}.")
    body = "\n".join([*lines[above + 1 :], rest])
    if "#" in body:
        body = re.sub(r"(?m)^#(?!N/A).*$", "", body)
    # A blank first row fixes the width. The spare column catches a row with a cell too many.
    spare = len(header)
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.StringIO(separator * spare + "\n" + body),
                sep=separator,
                header=None,
                dtype="category",
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        raise _parser_fault(str(error), path, above) from None
    frame.index = pd.RangeIndex(above + 1, above + 1 + len(frame))
    filled = np.array([_filled(frame[column]) for column in frame.columns])
    if filled[spare].any():
        raise _too_many_cells(path, frame.index[filled[spare]][0])
    names = [name.strip() for name in header]
    named = [position for position, name in enumerate(names) if name]
    frame = frame.iloc[np.flatnonzero(filled[named].any(axis=0)), named]
    return frame.set_axis([names[position] for position in named], axis="columns"), separator


def _filled(column: "pd.Series[str]") -> np.ndarray:
    has_text = np.array([bool(text.strip()) for text in column.cat.categories.tolist()] + [False])
    return np.asarray(has_text[column.cat.codes.to_numpy()])


def _find_header(lines: list[str], path: Path, key: Sequence[str]) -> tuple[int, str, list[str]]:
    """The first row with the key column, or failing that the first with any text."""
    fallback = None
    for above, line in enumerate(lines):
        if not line.strip() or line.lstrip('"').startswith("#"):
            continue
        try:
            splits = {
                separator: next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                for separator in SEPARATORS
            }
        except csv.Error as error:
            raise InputError(f"{path}, line {above + 1}: not a row of a table ({error}).") from None
        widest_first = sorted(splits, key=lambda separator: -len(splits[separator]))
        for separator in widest_first:
            if any(plain_name(cell) in key for cell in splits[separator]):
                return above, separator, splits[separator]
        fallback = fallback or (above, widest_first[0], splits[widest_first[0]])
    if fallback is None:
        raise InputError(f"{path}: the file is empty.")
    raise InputError(
        f"{path}: no header row with a '{key[0]}' column. Line {fallback[0] + 1} has: "
        f"{', '.join(fallback[2])[:200]}."
    )


def _too_many_cells(path: Path, line: int) -> InputError:
    return InputError(
        f"{path}, line {line}: more cells than the header has. A value that holds the separator "
        "needs quotes."
    )


def _parser_fault(message: str, path: Path, above: int) -> InputError:
    if found := re.search(r"fields in line (\d+)", message):
        return _too_many_cells(path, above + int(found[1]))
    if found := re.search(r"inside string starting at row (\d+)", message):
        return InputError(f"{path}, line {above + int(found[1]) + 1}: a quote is never closed.")
    return InputError(f"{path}: not a table ({message.strip()}).")
