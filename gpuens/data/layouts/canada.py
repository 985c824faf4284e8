"""The Water Survey of Canada's files, which may have water levels beside their flows."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuens.data.layouts.hourly import by_day_if_hourly
from gpuens.data.layouts.layout import Layout
from gpuens.data.tables.cells import compact_name, is_blank, month_number
from gpuens.data.tables.table import Meaning, Table
from gpuens.data.tables.variables import spread, whole_codes

FLOW, LEVEL, TEMPERATURE = "flow (m3/s)", "level (m)", "temperature (degC)"
MEANINGS = {
    FLOW: Meaning("flow", "m3/s"),
    LEVEL: Meaning("level", None),
    TEMPERATURE: Meaning("temperature", None),
}
# The archive's PARAM and the web services' parameter have different codes.
ARCHIVE_CODES = {"1": FLOW, "2": LEVEL}
SERVICE_CODES = {
    **dict.fromkeys(("6", "47", "dischargedébit"), FLOW),
    **dict.fromkeys(("3", "46", "waterlevelniveau", "waterlevelniveaudeau"), LEVEL),
    "5": TEMPERATURE,
}
# The Datamart and GeoMet have a column for each. These are compact names.
COLUMNS = {
    **dict.fromkeys(("dischargedébitcms", "dischargedébitm3s", "monthlymeandischarge"), FLOW),
    **dict.fromkeys(("waterlevelniveaudeaum", "monthlymeanlevel"), LEVEL),
}
GEOMET_COLUMNS = {"discharge": FLOW, "level": LEVEL}
DESCRIBING = re.compile(r"(?i)(param|sym|qualifier|approval|grade).*|type|mean")
TIME_NAMES = {"MM--YYYY": "date", "YEAR": "calendar_year", "MM": "month", "DD": "day"}


def _convert_rows(table: Table) -> Table | None:
    """Convert a table whose rows each name their parameter."""
    if parameter := table.find("Parameter/Paramètre"):
        codes = SERVICE_CODES
    elif (parameter := table.find("PARAM")) and _is_from_archive(table, parameter):
        codes = ARCHIVE_CODES
    else:
        return None
    renamed = {table.find(published): name for published, name in TIME_NAMES.items()}
    table = replace(table, cells=table.frame.rename(columns=renamed))
    kept = [h for h in table.headers if not (DESCRIBING.fullmatch(h) or month_number(h))]
    if not (value := table.find("Value", "Value/Valeur")):
        if not (months := [header for header in table.headers if month_number(header)]):
            return None
        table, value = _months_down(table, [*kept, parameter], months), "Value"
        kept.append("month")
    parameters = whole_codes(table, parameter)
    names = {code: codes.get(compact_name(code), f"parameter {code}") for code in set(parameters)}
    meanings = {name: MEANINGS.get(name, Meaning(name, None)) for name in names.values()}
    if list(meanings) == [FLOW]:  # its published name is then enough
        names, meanings = dict.fromkeys(names, value), {value: MEANINGS[FLOW]}
    table = spread(table, value, np.array([names[code] for code in parameters], object), kept)
    return by_day_if_hourly(replace(table, meanings=meanings))


def _is_from_archive(table: Table, parameter: str) -> bool:
    """Tell the archive's PARAM from the 'param' that anyone's table may have."""
    is_its_own = parameter == "PARAM" or bool(table.find("SYM"))
    return is_its_own and not ARCHIVE_CODES.keys().isdisjoint(whole_codes(table, parameter))


def _months_down(table: Table, kept: list[str], months: list[str]) -> Table:
    """Stack the columns of months, less their blanks, which include days such as 30 February."""
    parts = [
        table.frame[kept].assign(month=month_number(month), Value=table.texts(month))
        for month in months
    ]
    cells = pd.concat(parts).sort_index(kind="stable")
    return replace(table, cells=cells[~cells["Value"].map(is_blank)].astype({"Value": "category"}))


def _convert_columns(table: Table) -> Table | None:
    """Convert a table that has a column for each parameter."""
    known = COLUMNS | (GEOMET_COLUMNS if table.find("DISCHARGE_SYMBOL_EN") else {})
    meanings = {h: MEANINGS[name] for h in table.headers if (name := known.get(compact_name(h)))}
    return by_day_if_hourly(replace(table, meanings=meanings)) if meanings else None


BY_PARAMETER = Layout("Water Survey of Canada download", convert=_convert_rows)
BY_COLUMN = Layout("Water Survey of Canada Datamart or GeoMet", convert=_convert_columns)
