"""The USGS's files: daily and instantaneous values, statistics, peaks, and Water Data's CSV."""

import csv
import logging
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from gpuens.data import calendar
from gpuens.data.files import TableSource
from gpuens.data.layouts.hourly import by_day_if_hourly
from gpuens.data.layouts.layout import Layout
from gpuens.data.tables.column_names import UNIT
from gpuens.data.tables.table import Meaning, Table
from gpuens.data.tables.variables import spread, whole_codes, with_units
from gpuens.data.units import split_unit

PARAMETERS = {
    "00060": Meaning("flow", "cfs"),
    "30208": Meaning("discharge", "m3/s"),
    "00054": Meaning("storage", "af"),
    "00065": Meaning("stage", None),
    **dict.fromkeys(("00062", "62614", "62615", "72020"), Meaning("elevation", None)),
    **dict.fromkeys(("00010", "00011", "00020", "00021"), Meaning("temperature", None)),
}
MEANS = ("", "00003", "mean", "00000", "00011", "inst")  # and the readings that make a mean
EXTREMES = {"00001": "maximum", "00002": "minimum"}
# A header has the number of the site's time series, the parameter and the statistic. R and
# dataretrieval write an X for the first, or nothing, and may spell out the last.
VALUES = re.compile(r"(?i)(x_|\d+_)?(\d{5})(?:_(\d{5}|mean|maximum|minimum|inst))?")
SERIES_NUMBER = re.compile(r"^\d+_(?=\d{5})")

# An RDB file has a block for each site: comments, a header, a row of formats, and the values.
FORMATS = re.compile(r'\n"?\d+[sdn]"?[\t,;| "]+\d+[sdn]\b.*')
HEADER = re.compile(r'\n("?agency_cd"?([\t,;|]).*)')
MAX_CHARACTERS_OF_COMMENTS = 200_000
UNKNOWN_DAY = re.compile(r"(\d{4})-(\d\d)-00")

log = logging.getLogger(__name__)


def _rewrite_rdb(text: str, source: TableSource) -> str | None:
    """Blank the rows of formats, and bring the sites' blocks under the first one's header."""
    head = "\n" + text[:MAX_CHARACTERS_OF_COMMENTS]
    if not (FORMATS.search(head) or HEADER.search(head)):
        return None
    comments, *parts = HEADER.split(FORMATS.sub("\n", "\n" + text))
    if not parts:
        return comments[1:]
    separator, names, blocks = parts[1], dict[tuple[str, int], str](), []
    for header, rows in zip(parts[::3], parts[2::3], strict=True):
        own = _columns(next(csv.reader([header.rstrip(separator)], delimiter=separator)))
        names |= {column: name for column, name in own.items() if column not in names}
        blocks.append(_rearranged(rows, list(own), list(names), separator))
    return f"{comments}\n{separator.join(names.values())}"[1:] + "\n".join(blocks)


def _columns(headers: list[str]) -> dict[tuple[str, int], str]:
    """Key headers by what sites share: the name less its series' number, and its occurrence."""
    seen, columns = Counter[str](), {}
    for header in headers:
        name = SERIES_NUMBER.sub("", header.strip())
        columns[name, seen[name]] = header
        seen[name] += 1
    return columns


def _rearranged(
    rows: str, own: list[tuple[str, int]], wanted: list[tuple[str, int]], separator: str
) -> str:
    if own == wanted[: len(own)]:
        return rows

    def rearranged(line: str) -> str:
        cells = dict(zip(own, line.split(separator), strict=False))
        return separator.join(cells.get(column, "") for column in wanted)

    lines = rows.split("\n")
    return "\n".join("" if line.lstrip('"')[:1] in "#" else rearranged(line) for line in lines)


def _meaning(parameter: str, statistic: str = "") -> Meaning | None:
    """Interpret a parameter's code and a statistic's, even if their leading zeros are lost."""
    meaning = PARAMETERS.get(parameter.zfill(5))
    statistic = statistic.zfill(5) if statistic.isdecimal() else statistic.casefold()
    if meaning and meaning.stem in ("flow", "discharge") and statistic not in MEANS:
        return replace(meaning, stem=f"{EXTREMES.get(statistic, statistic)}_{meaning.stem}")
    return meaning


def _convert_values(table: Table) -> Table | None:
    meanings = {}
    for header in table.headers:
        # A bare number with no leading zeros is more likely the ID of a station.
        if (match := VALUES.fullmatch(header)) and (len(header) > 5 or header.startswith("000")):
            meanings[header] = _meaning(match[2], match[3] or "") or Meaning(header, None)
    if not any(_meaning(match[2]) for match in map(VALUES.fullmatch, meanings) if match):
        return None
    return by_day_if_hourly(replace(table, meanings=meanings))


def _convert_water_data(table: Table) -> Table | None:
    parameter, value = table.find("parameter_code", "parameter_cd"), table.find("value")
    if not (parameter and value and table.all_cells(parameter, lambda text: text[:1].isdigit())):
        return None
    parameters, statistic = whole_codes(table, parameter), table.find("statistic_id")
    statistics = (
        whole_codes(table, statistic) if statistic else np.full(len(table), "", dtype=object)
    )
    codes = list(zip(parameters, statistics, strict=True))
    known = {pair: _meaning(*pair) for pair in set(codes)}
    names = {
        pair: "flow" if meaning == PARAMETERS["00060"] else " ".join(pair).strip()
        for pair, meaning in known.items()
    }
    headers = with_units(table, np.array([names[pair] for pair in codes], dtype=object))
    meanings = {}
    for header, pair in dict(zip(headers, codes, strict=True)).items():
        meaning = known[pair] or Meaning(names[pair], None)
        meanings[header] = replace(meaning, unit=split_unit(header)[1] or meaning.unit)
    dropped = (parameter, statistic, table.find(*UNIT))
    table = spread(table, value, headers, [h for h in table.headers if h not in dropped])
    return by_day_if_hourly(replace(table, meanings=meanings))


def _convert_statistics(table: Table) -> Table | None:
    year, value, parameter = map(table.find, ("year_nu", "mean_va", "parameter_cd"))
    if not (year and value):
        return None
    if month := table.find("month_nu"):
        times, dating = (
            {year: "calendar_year", month: "month"},
            "Each value is a calendar month's mean.",
        )
    elif re.search(r"(?i)water[ -]year", table.preamble):
        times, dating = {year: "water_year"}, "Each value is a water year's mean."
    else:
        times = {year: "year"}
        dating = "Each value is a whole year's mean, which the comments do not call a water year."
        log.warning(f"{table}: {dating} A calendar year runs three months past one.")
    kept = [header for header in (table.find("site_no"), *times) if header]
    parameters = (
        whole_codes(table, parameter) if parameter else np.full(len(table), "", dtype=object)
    )
    codes = set(parameters)
    names = {code: f"{value} {code}" if len(codes) > 1 else value for code in codes}
    meanings = {name: _meaning(code) or Meaning(name, None) for code, name in names.items()}
    table = spread(table, value, np.array([names[code] for code in parameters], object), kept)
    return replace(table, cells=table.frame.rename(columns=times), meanings=meanings, dating=dating)


def _convert_peaks(table: Table) -> Table | None:
    date, value = table.find("peak_dt"), table.find("peak_va")
    if not (date and value):
        return None
    meanings = {value: Meaning("peak_flow", "cfs")}
    meanings |= {header: Meaning("stage", None) for header in table.headers if header == "gage_ht"}
    if table.find("water_year"):  # the user's own
        return replace(table, meanings=meanings)
    # With 00 for its month, a date's year is the water year, which January also gives.
    days = [
        f"{match[1]}-{max(match[2], '01')}-01" if (match := UNKNOWN_DAY.fullmatch(text)) else text
        for text in table.texts(date)
    ]
    dates = replace(table, cells=table.frame.assign(**{date: days})).dates(date)
    cells = table.frame.assign(water_year=calendar.year_and_day(dates)[0])
    dating = "Each peak is of the water year of its date, or of the year given if the month is 00."
    return replace(table, cells=cells, meanings=meanings, dating=dating)


RDB = Layout("USGS RDB", rewrite=_rewrite_rdb)
TIME_SERIES = Layout("USGS daily or instantaneous values", convert=_convert_values)
WATER_DATA = Layout("USGS Water Data CSV", convert=_convert_water_data)
STATISTICS = Layout("USGS monthly or annual statistics", convert=_convert_statistics)
PEAKS = Layout("USGS peak flows", convert=_convert_peaks)
