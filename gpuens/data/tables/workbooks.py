"""A workbook's sheets as comma-separated text, a line to a row, for the one reader of tables."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from gpuens.data.files import MAX_UNPACKED_BYTES
from gpuens.errors import InputError, describe_error

SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # .xlsx, .xls
MAX_CELLS = 20_000_000

Rows = Iterable[Iterable[object]]


def workbook_sheets(content: bytes, path: Path) -> dict[str, Callable[[], str]]:
    """Map the name of each visible sheet to a function that reads it as CSV text."""

    def guarded(read: Callable[[], Any]) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"):  # about styles and drawings
                return read()
        except InputError:
            raise
        except Exception as error:  # the libraries name no one kind for a damaged file
            raise InputError(
                f"{path}: not an Excel workbook that can be read ({describe_error(error)}). If it "
                "has a password, or is of another kind, save the table as .xlsx or CSV."
            ) from None

    def text(rows: Rows) -> str:
        return str(guarded(partial(_as_csv, rows, path)))

    read_sheets = _xlsx_sheets if content.startswith(SIGNATURES[0]) else _xls_sheets
    sheets = guarded(partial(read_sheets, content, path))
    return {name: partial(text, rows) for name, rows in sheets.items()}


def _xlsx_sheets(content: bytes, path: Path) -> dict[str, Rows]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as package:
        if (size := sum(item.file_size for item in package.infolist())) > MAX_UNPACKED_BYTES:
            raise InputError(f"{path}: {size:,} bytes unpacked is over the limit of 1 GB.")

    def displayed_value(cell: Any) -> object:
        # A gauge number may be stored as an integer, and keep its leading zero only as a format.
        is_padded = isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format)
        return str(cell.value).zfill(len(cell.number_format)) if is_padded else cell.value

    def rows(sheet: Any) -> Iterator[Iterable[object]]:
        sheet.reset_dimensions()  # some programs state a wrong size
        for row in sheet.iter_rows():
            yield map(displayed_value, row)

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    return {sheet.title: rows(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}


def _xls_sheets(content: bytes, path: Path) -> dict[str, Rows]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def displayed_value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(sheet: Any) -> Rows:
        return (map(displayed_value, row) for row in sheet.get_rows())

    return {sheet.name: rows(sheet) for sheet in book.sheets() if not sheet.visibility}


def _as_csv(rows: Rows, path: Path) -> str:
    table, cells = [], 0
    for row in rows:
        table.append([_cell_text(value) for value in row])
        cells += 1 + len(table[-1])
        if cells > MAX_CELLS:
            raise InputError(f"{path}: a sheet is over the limit of {MAX_CELLS:,} cells.")
        while table[-1] and not table[-1][-1]:
            table[-1].pop()
    # Pad the rows to one width, so that a remark beside the table is not a cell too many.
    width, text = max(map(len, table), default=0), io.StringIO()
    if width * len(table) > MAX_CELLS:
        raise InputError(f"{path}: a sheet is over the limit of {MAX_CELLS:,} cells.")
    csv.writer(text, lineterminator="\n").writerows(
        row + [""] * (width - len(row)) for row in table
    )
    return text.getvalue()


def _cell_text(value: object) -> str:
    if isinstance(value, datetime):
        return f"{value.year:04}-{value:%m-%d}"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else " ".join(str(value).split())
