"""NOAA's climate indices, from the Physical Sciences Laboratory and Climate Prediction Center."""

import re
from dataclasses import replace

from gpuens.data.files import TableSource
from gpuens.data.layouts.layout import Layout
from gpuens.data.tables.delimited import YEAR_AND_MONTHS
from gpuens.data.tables.table import Table

MAX_INDEX_CHARACTERS = 1 << 20  # some centuries of months take a small part of this
GAP = r"[ \t,;\"]"  # between cells, as published or as a spreadsheet saves them
YEAR = r"[12]\d{3}"
NUMBER = r"[-+]?\d+(?:[.,]\d+)?"
MAX_TITLE_CHARACTERS = 2000
PSL_START = re.compile(rf"(?m)^{GAP}*{YEAR}{GAP}+{YEAR}{GAP}*$")
PSL_ROW = re.compile(rf"{GAP}*{YEAR}(?:{GAP}+[-+.]?\d|-\d+\.)[-+.\d \t,;\"]*")
PSL_CODE = re.compile(rf"{GAP}*({NUMBER}){GAP}*")
PART_OF_A_TABLE = re.compile(rf"(?im)^\W*(?:{YEAR}|\w*year|wy|yr){GAP}|\bjan\W+feb\b|year,")
MONTHS_HEADER = re.compile(r"(?i)\W*year\W+jan\W+feb\W")
TITLE_LINES = 4  # above each of the SOI file's tables


def _psl_rows(text: str, _: TableSource) -> str | None:
    """Clear the line of the first and last year, and word the lone number as the code that it is.

    That number, and notes on the index, follow the rows of a year and its twelve months.
    """
    start = PSL_START.search(text, 0, MAX_TITLE_CHARACTERS)
    if len(text) > MAX_INDEX_CHARACTERS or not start:
        return None
    title, lines = text[: start.start()], text[start.end() :].split("\n")
    rows = [number for number, line in enumerate(lines) if PSL_ROW.fullmatch(line)]
    lone = {n: code[1] for n, line in enumerate(lines) if (code := PSL_CODE.fullmatch(line))}
    if not rows or len(re.findall(r"[\d.]+", lines[rows[0]])) < YEAR_AND_MONTHS:
        return None
    if PART_OF_A_TABLE.search(title):  # the two numbers are one of its rows
        return None
    if lone:
        at = min(lone)
        lines[at] = f'"Note: the missing-value code is {lone[at]}"'
        # The notes may have numbers too, and must not pass for rows.
        for number in range((at if at > rows[0] else rows[-1]) + 1, len(lines)):
            if words := " ".join(re.split(f"{GAP}+", lines[number])).strip():
                lines[number] = f'"Note: {words}"'
    return title + "\n".join(lines)


def _psl_csv(table: Table) -> Table | None:
    """Recognize the CSV form, whose one column of values has its code and source in its name."""
    return table if len(table.headers) == 2 and "psl.noaa.gov" in table.headers[1] else None


def _standardized_soi(text: str, _: TableSource) -> str | None:
    """Clear all but the standardized table, which is the index. The other has pressures."""
    if len(text) > MAX_INDEX_CHARACTERS or "standardized" not in text.lower():
        return None
    lines = text.split("\n")
    starts = [number for number, line in enumerate(lines) if MONTHS_HEADER.match(line)]
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=False):
        title = " ".join(lines[max(start - TITLE_LINES, 0) : start]).lower()
        if len(starts) > 1 and "standardized" in title:
            return "\n" * start + "\n".join(lines[start:end])
    return None


def _nino_regions(table: Table) -> Table | None:
    """Name each 'ANOM' column for the region whose temperature it follows, as 'NINO3.4 ANOM'."""
    if table.headers.count("ANOM") < 2:
        return None
    pairs = zip(["", *table.headers], table.headers, strict=False)
    names = [f"{before} ANOM" if name == "ANOM" else name for before, name in pairs]
    return replace(table, cells=table.frame.set_axis(names, axis="columns"))


def _seasonal_index(table: Table) -> Table | None:
    """Recognize the ONI and its kin, which have a row for each three months, such as DJF."""
    return table if table.headers[:2] == ["SEAS", "YR"] else None


PSL_INDEX = Layout("NOAA PSL index", rewrite=_psl_rows)
PSL_CSV = Layout("NOAA PSL index, as CSV", convert=_psl_csv)
SOI = Layout("NOAA SOI, from its standardized table", rewrite=_standardized_soi)
NINO_REGIONS = Layout("NOAA Niño regions", convert=_nino_regions)
SEASONAL_INDEX = Layout("NOAA index by season", convert=_seasonal_index)
