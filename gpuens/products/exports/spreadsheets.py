"""Tables as CSV or as a workbook, in which text is never run as a formula."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from string import ascii_uppercase
from typing import Any

import pandas as pd

from gpuens.data.tables.cells import escape_formula

WORKBOOK_ROWS = 1_048_576
WIDE_COLUMNS = ("site_id", "name", "status")
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def xml_safe(text: str) -> str:
    """Replace the characters that XML forbids."""
    return NOT_IN_XML.sub("\ufffd", text)


def csv_cells(*texts: str) -> str:
    """Join texts as part of a CSV row, quoted as needed and with formulas escaped."""
    csv.writer(row := io.StringIO()).writerow(map(escape_formula, texts))
    return row.getvalue().removesuffix("\r\n")


def csv_text(table: pd.DataFrame, digits: int, *, header: bool = True) -> str:
    """Write a table as CSV, to so many significant `digits` and with formulas escaped."""
    texts = {
        str(name): column.map(
            lambda value: escape_formula(value) if isinstance(value, str) else value
        )
        for name, column in table.items()
        if not pd.api.types.is_numeric_dtype(column)
    }
    return table.assign(**texts).to_csv(
        index=False, header=header, float_format=f"%.{digits}g", lineterminator="\n"
    )


def write_csv(tables: Iterable[pd.DataFrame], path: Path) -> None:
    """Write tables with the same columns to one CSV file, under one header."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, table in enumerate(tables):
            file.write(csv_text(table, digits=9, header=number == 0))


def write_workbook(
    sheets: Mapping[str, Iterable[pd.DataFrame]], path: Path, notes: Iterable[str]
) -> None:
    """Write an Excel file with a sheet for each series of tables, and a last one, "Notes"."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)

    def cell(sheet: Any, value: object) -> object:
        if isinstance(value, float):
            return None if math.isnan(value) else float(f"{value:.7g}")
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, xml_safe(value))
        text.data_type, text.number_format = "s", "@"
        return text

    for name, tables in sheets.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for number, table in enumerate(tables):
            if number == 0:
                for letter, column in zip(ascii_uppercase, table.columns, strict=False):
                    sheet.column_dimensions[letter].width = 30 if column in WIDE_COLUMNS else 17
                sheet.append(list(table.columns))
            for row in table.itertuples(index=False):
                sheet.append([cell(sheet, value) for value in row])
    about = book.create_sheet("Notes")
    for note in notes:
        about.append([cell(about, note)])
    book.save(path)
