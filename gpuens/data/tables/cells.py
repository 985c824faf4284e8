"""How people and programs write names, numbers and dates in a table's cells."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, timedelta
from functools import lru_cache
from itertools import pairwise

from gpuens.data.files import how_to_set

BLANKS = {
    *("", "-", "--", "---", "\u2013", "\u2014", ".", "?", "***"),
    *("na", "n/a", "n.a.", "nan", "nd", "null", "none", "m", "missing", "no data", "<na>"),
    *("#n/a", "#value!", "#div/0!", "#num!", "#ref!"),
    *("ice", "eqp", "ssn", "bkw", "dis", "mnt", "rat", "fld"),  # USGS's reasons for no value
}
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
MONTH_NAMES = [month[:3] for month in MONTHS]
FOOTNOTE_MARK = re.compile(r"\s*[*†‡⁰¹²³⁴⁵⁶⁷⁸⁹]+$")
YEAR = re.compile(r"(?i)(?:wy ?|(\d{4}) ?[-/] ?)?([1-9][, ]?\d{3}|[1-9]\d\d)(?:[.,]0{1,2})?")
FORMULA = re.compile(r"'*\s*[=+@-]")


ORDERS = ("mdy", "dmy", "ymd")
TIME_OF_DAY = re.compile(r"[T ,]+\d{1,2}:\d\d.*$")
WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
SPREADSHEET_DAY = re.compile(r"\d{5}([.,]\d*)?")
SPREADSHEET_EPOCH = date(1899, 12, 30)
REGULAR_SHARE = 0.8
MIN_REGULAR_DATES = 28


class CellError(ValueError):
    """Says what is wrong with a cell's text; the table adds where it is."""


def plain_name(header: str) -> str:
    """'Volume (kaf)' and 'volume_kaf' are one name."""
    folded = unicodedata.normalize("NFKC", header).casefold()
    return re.sub(r"[\W_]+", "_", folded).strip("_")


@lru_cache(4096)
def compact_name(header: str) -> str:
    """'stationId' and 'Station ID' are one name."""
    return plain_name(header).replace("_", "")


def escape_formula(text: str) -> str:
    """Text for a CSV cell, with an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{text}" if FORMULA.match(text) else text


def unescape_formula(text: str) -> str:
    """Also without what keeps a gauge number as text in a spreadsheet: '09361500 or ="09361500"."""
    if number := re.fullmatch(r"""'(\d+)|="(\d+)\"""", text):
        return number[1] or number[2]
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def is_blank(text: str) -> bool:
    return text.strip().casefold() in BLANKS


def _number_pattern(mark: str) -> re.Pattern[str]:
    group = "[ ',]" if mark == "." else "[ '.]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


def _tidy_number(text: str) -> str:
    # The mark goes first, or a raised 1 would become a digit.
    bare = FOOTNOTE_MARK.sub("", text.strip())
    tidy = unicodedata.normalize("NFKC", bare).translate({0x2212: "-", 0x2013: "-", 0x2019: "'"})
    return f"-{tidy[1:-1]}" if tidy[:1] + tidy[-1:] == "()" else tidy  # an accountant's minus


def decimal_marks(text: str) -> set[str]:
    """The decimal marks under which this is a number: both for '12' or '1,234'."""
    tidy = _tidy_number(text)
    return {mark for mark, pattern in NUMBER.items() if pattern.fullmatch(tidy)}


def parse_number(text: str, mark: str) -> float:
    if is_blank(text):
        return math.nan
    tidy = _tidy_number(text)
    if not NUMBER[mark].fullmatch(tidy):
        other_mark = f" with '{mark}' as its decimal mark, like the file's others"
        raise CellError(f"'{text}' is not a number{other_mark if decimal_marks(text) else ''}")
    return float(re.sub(rf"[^\deE+{mark}-]", "", tidy).replace(",", "."))


def month_number(text: str) -> int | None:
    name = text.strip(" .").casefold()
    found = (number for number, month in enumerate(MONTHS, 1) if month.startswith(name))
    return next(found, None) if len(name) >= 3 else None


def _year(text: str) -> int | None:
    """As 2005, WY 2005 or 2004-2005."""
    if not (found := YEAR.fullmatch(_tidy_number(text))):
        return None
    year = int(re.sub(r"\D", "", found[2]))
    return year if found[1] in (None, str(year - 1)) else None


def looks_like_a_year(text: str) -> bool:
    return _year(text) is not None


def parse_year(text: str) -> int:
    if (year := _year(text)) is None:
        raise CellError(f"'{text}' is not a year in full, such as 2005")
    return year


def parse_month(text: str) -> int:
    if month := month_number(text):
        return month
    if not re.fullmatch(r"(0?[1-9]|1[0-2])([.,]0+)?", text.strip()):
        raise CellError(f"'{text}' is not a whole number from 1 to 12, or a month's name")
    return int(re.split("[.,]", text)[0])


def _parts(text: str) -> list[str]:
    day = WEEKDAY.sub("", TIME_OF_DAY.sub("", text.strip()))
    if re.fullmatch(r"\d{6}(\d\d)?", day):
        return [day[:4], day[4:6], day[6:] or "1"]
    parts = re.findall(r"\d+|[^\W\d]{3,}", day)
    if len(parts) == 2 and sum(len(part) == 4 and part.isdecimal() for part in parts) == 1:
        month, year = sorted(parts, key=lambda part: len(part) == 4 and part.isdecimal())
        return [year, month, "1"]
    return parts


def _in_order(parts: list[str], order: str) -> date | None:
    named = dict(zip(order, parts, strict=True))
    with suppress(ValueError, OverflowError):
        if len(named["y"]) in (2, 4) and len(named["d"]) <= 2:
            year = int(named["y"])
            if len(named["y"]) == 2:  # the latest such year that has begun
                year = date.today().year - (date.today().year - year) % 100
            return date(year, month_number(named["m"]) or int(named["m"]), int(named["d"]))
    return None


def _readings(text: str) -> dict[str, date]:
    """The date under each order that gives one. A date that states its order is alike in all."""
    if SPREADSHEET_DAY.fullmatch(text.strip()):
        return dict.fromkeys(ORDERS, SPREADSHEET_EPOCH + timedelta(int(text.strip()[:5])))
    if len(parts := _parts(text)) != 3:
        return {}
    found = {order: day for order in ORDERS if (day := _in_order(parts, order))}
    is_named = any(map(month_number, parts))
    if found and (is_named or (len(parts[0]) == 4 and parts[0].isdecimal())):
        return dict.fromkeys(ORDERS, next(iter(found.values())))
    return found


def looks_like_a_date(text: str) -> bool:
    return bool(_readings(text))


def _is_regular(days: list[date]) -> bool:
    """Whether they go up or down day by day, or month by month."""
    if len(days) < MIN_REGULAR_DATES:
        return False
    steps = [abs((later - earlier).days) for earlier, later in pairwise(days)]
    daily = steps.count(1) * (len({day.day for day in days}) >= MIN_REGULAR_DATES)
    return max(daily, sum(28 <= step <= 31 for step in steps)) >= REGULAR_SHARE * len(steps)


def date_parser(texts: Sequence[str], order: str | None) -> Callable[[str], date]:
    """For a column's distinct `texts`, in their order of appearance."""
    readings = {text: _readings(text) for text in texts}
    fits = {name: [found[name] for found in readings.values() if name in found] for name in ORDERS}
    most = max(map(len, fits.values()))
    orders = [order] if order else [name for name in ORDERS if len(fits[name]) == most]
    if len(orders) > 1:
        orders = [name for name in orders if _is_regular(fits[name])] or orders
    days = fits[orders[0]]
    leaps = {
        b for a, b in pairwise(days) if abs(a.year - b.year) == 99 and abs(a.month - b.month) == 11
    }

    def parse(text: str) -> date:
        days = {readings[text].get(name) for name in orders}
        if len(days) > 1:
            raise CellError(
                f"'{text}' could have its day or month first. {how_to_set('dates', *orders)}"
            )
        if (day := days.pop()) is None:
            if readings[text]:
                raise CellError(f"'{text}' is not in the column's order, {orders[0]}")
            raise CellError(f"'{text}' is not a date in the calendar, such as 2005-04-01")
        if day in leaps and str(day.year) not in text:
            raise CellError(f"'{text}' could be in either century. Write the years in full")
        return day

    return parse
