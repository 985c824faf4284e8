"""The NRCS's files: its report generator's, its charts' and its sites' CSV."""

import csv
import io
import logging
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuens.backends.base import Integers
from gpuens.data import calendar
from gpuens.data.calendar import Dates
from gpuens.data.files import TableSource
from gpuens.data.layouts.layout import Layout
from gpuens.data.surveys import survey_days
from gpuens.data.tables.cells import (
    MONTH_NAMES,
    is_blank,
    looks_like_a_year,
    month_number,
    parse_year,
)
from gpuens.data.tables.column_names import DATE
from gpuens.data.tables.headers import years_across
from gpuens.data.tables.table import Meaning, Table
from gpuens.data.units import known_unit
from gpuens.errors import InputError, format_count

# A report's header, as in "Tansy Ridge (991) Snow Depth (in) Start of Month Values".
REPORT_COLUMN = re.compile(
    r"(?i)(?:.*\((?P<id>[\w:]+)\) )?(?P<element>(?:snow|precipitation|stream) [a-z, ]+?)"
    r"(?: \((?P<unit>[^)]+)\))?(?: (?:start|end) of [a-z -]+ values)?"
)
TIMING = re.compile(r"(?i) (?P<edge>start|end) of (?P<period>[a-z -]+) values$")
REPORT_STEMS = {
    "snow water equivalent": "swe",
    "snow depth": "snow_depth",
    "precipitation accumulation": "precip_accum",
    "precipitation increment": "precipitation",
    "stream volume adjusted": "volume",
}
COLLECTION_DATE = "snow water equivalent collection date"
STATION_IN_A_COMMENT = re.compile(
    r'(?im)^"?#.*?(?:(?:SNOTEL|SNOW COURSE\S*(?: MARKER)?) (\d\w*):'
    r'|\((\d+(?:[A-Z]\d+\w?)?)\)[\s",]*$)'
)
MONTH = "|".join(MONTH_NAMES)
HALF_MONTH = re.compile(rf"(?i)\b({MONTH}) (1st|2nd) Half,? (\d{{4}})")
SHORTENED_MONTH = re.compile(rf"(?im)^({MONTH})-(\d\d)\b(?!-)")  # a spreadsheet's "Apr 1996"
MONTHS_ACROSS = re.compile(rf'(?im)^"?Water Year"?([,;\t])"?(?:{MONTH}).*\n.* of .* Values.*')
HEAD_CHARACTERS = 200_000  # which hold a report's comments and header
CHART_STATISTIC = re.compile(r"(?i)median (\(|peak).*")
SENSOR_COLUMN = re.compile(r"(?i)(?P<code>[a-z]{3,5})\.[a-z]-\d\S* *\((?P<unit>[^)]*)\).*")
DAILY_COLUMN = re.compile(r"(?i)(wteq|prec|snwd)_daily")
CODE_STEMS = {"wteq": "swe", "prec": "precip_accum", "prcp": "precipitation", "snwd": "snow_depth"}

log = logging.getLogger(__name__)


def _report(table: Table) -> Table | None:
    """Read the report generator's headers, and date each reading by the day that it ends."""
    columns = {h: match for h in table.headers if (match := REPORT_COLUMN.fullmatch(h))}
    element = {h: match["element"].lower().replace(",", "") for h, match in columns.items()}
    known = [h for h in columns if element[h] in REPORT_STEMS and columns[h]["unit"]]
    timed = {h: match for h in table.headers if (match := TIMING.search(h))}
    station = _station_in_comments(table.preamble)
    # Anyone may write "Snow Water Equivalent (in)", which the generic reader understands.
    is_its_own = any(columns[h]["id"] or element[h].startswith("stream") for h in known)
    if not (timed or station or is_its_own):
        return None
    table.place = station
    table.meanings = {
        h: Meaning(REPORT_STEMS[element[h]], known_unit(columns[h]["unit"]), columns[h]["id"])
        for h in known
    }
    if not (date := table.find(*DATE)):
        return table

    collected = {columns[h]["id"]: h for h in columns if element[h] == COLLECTION_DATE}
    notes, reading_days = {}, {}
    for header, timing in timed.items():
        stem = REPORT_STEMS.get(element.get(header, ""))
        if stem in ("volume", "precipitation") or header in collected.values():
            continue  # these are no readings, but sums over the period or dates
        if timing["period"].lower() == "day":
            notes["Each daily reading keeps its date, and is used from the next day."] = True
            continue
        days = table.dates(date)
        if timing["edge"].lower() == "end":
            days = calendar.period_ends(days)
            notes["An end-of-period value is dated by the last day of its period."] = True
        elif stem in ("swe", "snow_depth") and (survey := collected.get(columns[header]["id"])):
            days = _collection_days(table, survey, days)
            notes["A survey is dated by its collection date, where it has one."] = True
        else:
            days = calendar.eves(days)
            notes["A start-of-period value is the reading at the end of the day before."] = True
        reading_days[header] = days
    table.dating, table.reading_days = " ".join(notes), reading_days
    return table


def _station_in_comments(preamble: str) -> str | None:
    """Find the ID of a report's lone station, which only its comments give."""
    if not re.search(r"SNOTEL|(?i:snow course)", preamble):
        return None
    ids = {first or second for first, second in STATION_IN_A_COMMENT.findall(preamble)}
    return ids.pop() if len(ids) == 1 else None


def _collection_days(table: Table, column: str, nominal: Dates) -> Dates:
    """Date each survey by a cell such as 'Mar 28', in the year that puts it nearest its month."""
    month, day = _months_and_days(table, column)
    months = calendar.months_from_dates(nominal)
    days = calendar.first_days(months + (month - 1 - months + 6) % 12 - 6) + (day - 1)
    return survey_days(nominal, np.where(month == 0, nominal, days))


def _months_and_days(table: Table, column: str) -> tuple[Integers, Integers]:
    """Read dates that have no year, or one that a spreadsheet has made up. A blank's are 0."""
    texts = table.texts(column)
    parsed = {text: (0, 0) if is_blank(text) else _month_and_day(text) for text in set(texts)}
    if None not in parsed.values():
        month, day = np.array([parsed[text] for text in texts]).T
        return month, day
    dates = pd.DatetimeIndex(table.dates(column, may_be_blank=True))
    return dates.month.fillna(0).to_numpy(np.int64), dates.day.fillna(0).to_numpy(np.int64)


def _month_and_day(text: str) -> tuple[int, int] | None:
    """Parse '10-01', 'Oct 1' or '1-Oct'."""
    if len(parts := re.findall(r"\d+|[^\W\d]+", text)) != 2:
        return None
    name, number = parts[::-1] if month_number(parts[1]) else parts
    month = month_number(name) or (int(name) if name.isdecimal() else 0)
    day = int(number) if number.isdecimal() else 0
    return (month, day) if 1 <= month <= 12 and 1 <= day <= 31 else None


def _with_plain_dates(text: str, source: TableSource) -> str | None:
    """Spell out a report's dates, where they are 'Apr 2nd Half 1996' or 'Apr-96'."""
    head = text[:HEAD_CHARACTERS]
    if " Values" not in head or not (HALF_MONTH.search(head) or SHORTENED_MONTH.search(head)):
        return None
    text = HALF_MONTH.sub(lambda m: f"{1 if m[2][0] == '1' else 16} {m[1]} {m[3]}", text)
    return SHORTENED_MONTH.sub(r"1 \1 \2", text)


def _with_one_header(text: str, source: TableSource) -> str | None:
    """Join the two headers of a report that has months across: the months', and the elements'."""
    if not (found := MONTHS_ACROSS.search(text, 0, HEAD_CHARACTERS)):
        return None
    months, names = csv.reader(found[0].split("\n"), delimiter=found[1])
    joined = [f"{month}: {name}" * bool(name) for month, name in zip(months, names, strict=False)]
    header = io.StringIO()
    csv.writer(header, delimiter=found[1], lineterminator="\n").writerow([months[0], *joined[1:]])
    return text[: found.start()] + header.getvalue() + text[found.end() :]


def _report_by_month(table: Table) -> Table | None:
    """Give each month of such a report its own rows."""
    year, *headers = table.headers
    by_month: dict[str, dict[str, str]] = {}
    for header in headers:
        month, _, name = header.partition(": ")
        by_month.setdefault(month, {})[header] = name
    parts = []
    for month, names in by_month.items():
        if not (number := month_number(month[:3])):
            raise InputError(f"{table}: '{month}' in its first header is not a month.")
        first = calendar.first_of_month(table.years(year), calendar.month_position(number))
        part = table.frame[list(names)].rename(columns=names).astype(object)
        parts.append(part.assign(date=first + (15 if "2nd" in month else 0)))
    cells = pd.concat(parts)
    texts = cells.drop(columns="date").fillna("").astype("category")
    return _report(replace(table, cells=texts.assign(date=cells["date"].to_numpy())))


def _chart(table: Table) -> Table | None:
    """Stack the columns of a chart's water years, whose rows are days from 1 October."""
    has_statistics = any(map(CHART_STATISTIC.fullmatch, table.headers))
    if not (has_statistics or years_across(table.headers)) or not (date := table.find("date")):
        return None
    years = {header: parse_year(header) for header in table.headers if looks_like_a_year(header)}
    if not years or not (has_statistics or _month_and_day(str(table.frame[date].iloc[0]))):
        return None
    month, day = _months_and_days(table, date)
    if not month.all():
        table.raise_at(int(month.argmin()), date, "the date is missing")
    if not (has_statistics or month[0] >= 10 or all("wy" in header.lower() for header in years)):
        raise InputError(
            f"{table}: its rows do not start in October, so its columns could be calendar years or "
            f"water years. If they are water years, name them as in WY{min(years.values())}. If "
            "not, give each row its full date."
        )
    months = calendar.months_since_1970(
        np.array([*years.values()])[:, None], calendar.month_position(month)
    )
    exists = (day <= calendar.month_lengths(months)).ravel()  # 29 February has a row in every year
    values = pd.concat([table.frame[header].astype(object) for header in years])
    name = table.path.name.partition(".")[0]
    dates = (calendar.first_days(months) + (day - 1)).ravel()
    cells = pd.DataFrame({"date": dates, name: values.astype("category")})
    return replace(
        table,
        cells=cells[exists],
        meanings={name: Meaning("swe", None)} if table.find("Median Peak SWE") else {},
        dating="Each year's column starts on 1 October of the year before.",
    )


def _site(table: Table) -> Table | None:
    """Read the sensors' codes, and keep each day's first reading, which is the one at midnight."""
    sensors = {h: match for h in table.headers if (match := SENSOR_COLUMN.fullmatch(h))}
    if not sensors or not (date := table.find("date")):
        return None
    if time := table.find("time"):
        site = table.find("site_id")
        keys = pd.DataFrame({"site": table.texts(site) if site else "", "day": table.dates(date)})
        in_order = np.argsort([text.zfill(8) for text in table.texts(time)], kind="stable")
        clock = pd.Series(table.texts(time)[in_order], in_order)
        first = clock.groupby([keys["site"], keys["day"]]).transform("first")
        is_later = (clock != first).sort_index().to_numpy()
        if is_later.any():
            rows = format_count(int(is_later.sum()), "row")
            log.info(f"{table}: each day's first reading is taken, which leaves out {rows}.")
        table = replace(table, cells=table.frame[~is_later].drop(columns=time))
    table.meanings = {
        header: Meaning(stem, known_unit(sensor["unit"]))
        for header, sensor in sensors.items()
        if (stem := CODE_STEMS.get(sensor["code"].lower()))
    }
    table.dating = "Each daily reading keeps its date, and is used from the next day."
    return table


def _daily_elements(table: Table) -> Table | None:
    """Read columns such as WTEQ_DAILY, which are in inches unless the job says otherwise."""
    codes = {h: match[1].lower() for h in table.headers if (match := DAILY_COLUMN.fullmatch(h))}
    if not codes:
        return None
    table.meanings = {h: Meaning(CODE_STEMS[c], None, default_unit="in") for h, c in codes.items()}
    return table


REPORT_BY_MONTH = Layout("NRCS report with months across", _with_one_header, _report_by_month)
REPORT_WITH_ODD_DATES = Layout("NRCS report", _with_plain_dates, _report)
CHART = Layout("NRCS chart with a column for each water year", convert=_chart)
SITE = Layout("NRCS site data with sensor codes", convert=_site)
DAILY_ELEMENTS = Layout("NRCS daily elements", convert=_daily_elements)
REPORT = Layout("NRCS report", convert=_report)
