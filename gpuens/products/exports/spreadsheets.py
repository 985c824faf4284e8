"""Tables as CSV, in which text is never run as a formula."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from gpuens.data.tables.cells import escape_formula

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
