"""The Bureau of Reclamation's natural flow workbook, reservoir files and Hydromet downloads."""

import csv
import io
import re
from dataclasses import replace

import numpy as np

from gpuens.data.files import TableSource
from gpuens.data.layouts.hourly import by_day_if_hourly
from gpuens.data.layouts.layout import Layout
from gpuens.data.tables.cells import decimal_marks, looks_like_a_date
from gpuens.data.tables.column_names import TIME, is_among
from gpuens.data.tables.headers import ROWS_UNDER_A_HEADER, SEPARATORS, split_line
from gpuens.data.tables.table import Meaning, Table
from gpuens.data.units import known_unit

GAUGES_ACROSS = re.compile(r"(?i).*\b(gauge|gage|station|site) (number|no|id)\W*")
MAX_LINES_OF_TITLES = 200
MAX_CHARACTERS_OF_TITLES = 1 << 20
RESERVOIR_COLUMNS = ("Date", "Elevation (feet)", "Storage (af)", "Total Release (cfs)")

HYDROMET_COLUMN = re.compile(r"(?i)([a-z][a-z\d]{1,7})(?:_| +)([a-z][a-z\d]{0,3})")  # as jck_qu
HYDROMET_CODES = {
    **dict.fromkeys(("qu", "qd", "qj", "q"), Meaning("flow", "cfs")),  # unregulated, river, canal
    "id": Meaning("inflow", "cfs"),
    "af": Meaning("storage", "af"),
    "fb": Meaning("elevation", None),
    **dict.fromkeys(("gd", "gh"), Meaning("stage", None)),
    "se": Meaning("swe", "in"),
    "pu": Meaning("precip_accum", "in"),
    "pp": Meaning("precipitation", "in"),
    **dict.fromkeys(("mx", "mn", "wf", "wz"), Meaning("temperature", None)),
}
TELLING_CODES = {"qu", "qd", "qj", "fb", "gd", "gh", "pu"}  # which end no ordinary header
NO_STATIONS = {  # as in flow_af
    *("flow", "inflow", "outflow", "runoff", "volume", "vol", "obs", "fnf", "nat", "srvo"),
    *("mean", "sum", "total"),
}


def _rewrite_gauges_across(text: str, source: TableSource) -> str | None:
    """Name the column of times, where the header has a label for its row of gauge numbers."""
    lines = text[:MAX_CHARACTERS_OF_TITLES].split("\n", MAX_LINES_OF_TITLES)[:MAX_LINES_OF_TITLES]
    for number, line in enumerate(lines):
        if not GAUGES_ACROSS.match(line):
            continue
        separator = max(SEPARATORS, key=line.count)
        names = split_line(line, separator)
        corner = next((n for n, name in enumerate(names) if GAUGES_ACROSS.fullmatch(name)), None)
        if corner is None or sum(map(bool, names)) < 2 or any(is_among(n, TIME) for n in names):
            continue
        below = [split_line(row, separator) for row in lines[number + 1 :]]
        if name := _name_of_times(below[: ROWS_UNDER_A_HEADER + 1], corner):
            names[corner], header = name, io.StringIO()
            csv.writer(header, delimiter=separator, lineterminator="").writerow(names)
            return text.replace(line, header.getvalue(), 1)
    return None


def _name_of_times(rows: list[list[str]], position: int) -> str | None:
    """Find a column's name in the rows of description under a header, or else from its dates."""
    for cells in rows:
        cell = cells[position] if position < len(cells) else ""
        if any(map(decimal_marks, cells)):
            return "date" if not cell.isdecimal() and looks_like_a_date(cell) else None
        if is_among(cell, TIME):
            return cell
    return None


def _convert_reservoir(table: Table) -> Table | None:
    """Recognize a reservoir's file, whose headers need no help."""
    return table if all(map(table.find, RESERVOIR_COLUMNS)) else None


def _convert_hydromet(table: Table) -> Table | None:
    date, *headers = table.headers
    columns = {h: match for h in headers if (match := HYDROMET_COLUMN.fullmatch(h))}
    if not (is_among(date, ("date", "datetime")) and headers and len(columns) == len(headers)):
        return None
    codes = {header: match[2].lower() for header, match in columns.items()}
    stations = {header: match[1] for header, match in columns.items()}
    is_marked = "BEGIN DATA" in table.preamble
    is_guess = not (is_marked or TELLING_CODES & set(codes.values()))
    if not is_marked and (
        NO_STATIONS & {station.lower() for station in stations.values()}
        or any(known_unit(code) for code in set(codes.values()) - {"af", "in"})
        or (is_guess and not _has_storage_alone(table, date))
    ):
        return None
    known = HYDROMET_CODES | ({"in": HYDROMET_CODES["id"]} if is_marked else {})
    is_one_station = len(set(stations.values())) == 1  # it is then placed as a file with no IDs is
    meanings = {
        header: replace(
            known.get(code, Meaning(code, None)),
            place=None if is_one_station else stations[header],
            is_guess=is_guess,
        )
        for header, code in codes.items()
    }
    return by_day_if_hourly(replace(table, meanings=meanings))


def _has_storage_alone(table: Table, date: str) -> bool:
    """Tell whether a table could be Hydromet's daily storage, as in 'DateTime,jck_af'."""
    if date != "DateTime" or not all(re.fullmatch(r"[a-z]{3,4}_af", h) for h in table.headers[1:]):
        return False
    return bool((np.abs(np.diff(table.dates(date)).astype(int)) == 1).any())


NATURAL_FLOWS = Layout("Reclamation's row of gauge numbers", rewrite=_rewrite_gauges_across)
RESERVOIR = Layout("Reclamation reservoir record", convert=_convert_reservoir)
HYDROMET = Layout("Reclamation Hydromet", convert=_convert_hydromet)
