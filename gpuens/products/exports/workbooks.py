"""Tables as an Excel workbook, in which text is never run as a formula.

The XML is written here, a column at a time. Daily guidance has a workbook for each site, and the
libraries, which make an object of each cell, would take longer over them than the forecasts do.
"""

import math
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from functools import lru_cache
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gpuens.data.tables.cells import SPREADSHEET_EPOCH
from gpuens.products.exports.spreadsheets import xml_safe

Columns = Mapping[str, ArrayLike] | pd.DataFrame

WORKBOOK_ROWS = 1_048_576
CELL_CHARACTERS = 32_767
WIDE_COLUMNS = ("site_id", "name", "status", "outages", "quality_flags")

DECLARATION = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
SCHEMAS = "http://schemas.openxmlformats.org"
MAIN = f'xmlns="{SCHEMAS}/spreadsheetml/2006/main"'
RELATIONSHIPS = f"{SCHEMAS}/officeDocument/2006/relationships"
MEDIA_TYPE = "application/vnd.openxmlformats-officedocument.spreadsheetml"
TEXT_STYLE, DATE_STYLE = 1, 2  # positions in cellXfs. Excel's number format 49 is text.
STYLES = (
    f"<styleSheet {MAIN}>"
    '<numFmts count="1"><numFmt numFmtId="164" formatCode="yyyy-mm-dd"/></numFmts>'
    '<fonts count="1"><font><sz val="11"/><name val="Calibri"/></font></fonts>'
    '<fills count="2"><fill><patternFill patternType="none"/></fill>'
    '<fill><patternFill patternType="gray125"/></fill></fills>'
    '<borders count="1"><border><left/><right/><top/><bottom/><diagonal/></border></borders>'
    '<cellStyleXfs count="1"><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>'
    '<cellXfs count="3">'
    + "".join(
        f'<xf numFmtId="{number}" fontId="0" fillId="0" borderId="0" xfId="0" '
        'applyNumberFormat="1"/>'
        for number in (0, 49, 164)
    )
    + '</cellXfs><cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/>'
    "</cellStyles></styleSheet>"
)
FROZEN_HEADER = (
    '<sheetViews><sheetView workbookViewId="0">'
    '<pane ySplit="1" topLeftCell="A2" activePane="bottomLeft" state="frozen"/>'
    "</sheetView></sheetViews>"
)


def write_workbook(
    sheets: Mapping[str, Iterable[Columns]], path: Path, notes: Iterable[str]
) -> None:
    """Write an Excel file with a sheet for each series of tables, and a last one, "Notes"."""
    contents = {name: _sheet(tables) for name, tables in sheets.items()}
    contents["Notes"] = iter(["<sheetData>", _rows([list(notes)], 1), "</sheetData>"])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        for name, xml in _package_parts(list(contents)).items():
            book.writestr(name, DECLARATION + xml)
        for number, pieces in enumerate(contents.values(), 1):
            with book.open(f"xl/worksheets/sheet{number}.xml", "w") as sheet:
                sheet.write(f"{DECLARATION}<worksheet {MAIN}>".encode())
                for piece in pieces:
                    sheet.write(piece.encode())
                sheet.write(b"</worksheet>")


def _package_parts(sheets: list[str]) -> dict[str, str]:
    """Return the files, by name, that tell a reader where the sheets and their styles are."""
    parts = {f"worksheets/sheet{n}.xml": "worksheet" for n in range(1, len(sheets) + 1)}
    parts["styles.xml"] = "styles"
    overrides = "".join(
        f'<Override PartName="/xl/{part}" ContentType="{MEDIA_TYPE}.{kind}+xml"/>'
        for part, kind in (parts | {"workbook.xml": "sheet.main"}).items()
    )
    listed = "".join(
        f'<sheet name={quoteattr(name)} sheetId="{n}" r:id="rId{n}"/>'
        for n, name in enumerate(sheets, 1)
    )
    return {
        "[Content_Types].xml": f'<Types xmlns="{SCHEMAS}/package/2006/content-types">'
        '<Default Extension="rels" '
        'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
        f'<Default Extension="xml" ContentType="application/xml"/>{overrides}</Types>',
        "_rels/.rels": _relationships({"xl/workbook.xml": "officeDocument"}),
        "xl/workbook.xml": f'<workbook {MAIN} xmlns:r="{RELATIONSHIPS}">'
        f"<bookViews><workbookView/></bookViews><sheets>{listed}</sheets></workbook>",
        "xl/_rels/workbook.xml.rels": _relationships(parts),
        "xl/styles.xml": STYLES,
    }


def _relationships(kinds: Mapping[str, str]) -> str:
    links = "".join(
        f'<Relationship Id="rId{n}" Type="{RELATIONSHIPS}/{kind}" Target="{target}"/>'
        for n, (target, kind) in enumerate(kinds.items(), 1)
    )
    return f'<Relationships xmlns="{SCHEMAS}/package/2006/relationships">{links}</Relationships>'


def _sheet(tables: Iterable[Columns]) -> Iterator[str]:
    """Yield the XML of a sheet that has these tables, all with the same columns, under a header."""
    row = 1
    for table in tables:
        if row == 1:
            widths = "".join(
                f'<col min="{n}" max="{n}" width="{30 if name in WIDE_COLUMNS else 17}" '
                'customWidth="1"/>'
                for n, name in enumerate(table, 1)
            )
            yield f"{FROZEN_HEADER}<cols>{widths}</cols><sheetData>"
            yield _rows([[name] for name in table], row)
            row += 1
        columns = [np.asarray(values).tolist() for _, values in table.items()]
        yield _rows(columns, row)
        row += len(columns[0])
    yield "</sheetData>" if row > 1 else "<sheetData/>"


def _rows(columns: list[list[Any]], first: int) -> str:
    """Write the rows of some columns, numbered from `first`. A missing value has no cell."""
    numbers = list(map(str, range(first, first + len(columns[0]))))
    cells = [_cells(_column_letters(n), numbers, column) for n, column in enumerate(columns)]
    rows = zip(numbers, map("".join, zip(*cells, strict=True)), strict=True)
    return "".join(f'<row r="{number}">{row}</row>' for number, row in rows)


def _cells(letters: str, rows: list[str], values: list[Any]) -> list[str]:
    cells = []
    for row, value in zip(rows, values, strict=True):
        if not isinstance(value, float):
            cells.append(f'<c r="{letters}{row}"{_rest_of_cell(value)}</c>')
        elif math.isfinite(value):
            cells.append(f'<c r="{letters}{row}"><v>{value:.7g}</v></c>')
        else:
            cells.append("")
    return cells


@lru_cache(4096)
def _rest_of_cell(value: str | date | int | None) -> str:
    """Write what follows a cell's position, up to its closing tag."""
    if isinstance(value, str):
        text = escape(xml_safe(value[:CELL_CHARACTERS]), {"\r": "&#13;"})
        return f' s="{TEXT_STYLE}" t="inlineStr"><is><t xml:space="preserve">{text}</t></is>'
    if isinstance(value, date):
        days = (value - SPREADSHEET_EPOCH).days
        # Excel counts a 29 February 1900, which there was not.
        return f' s="{DATE_STYLE}"><v>{days - (0 < days <= 60)}</v>'
    return ">" if value is None else f"><v>{value:d}</v>"


def _column_letters(position: int) -> str:
    """Name a column as a spreadsheet does: 0 is A, and 26 is AA."""
    before, last = divmod(position, 26)
    return (_column_letters(before - 1) if before else "") + chr(ord("A") + last)
