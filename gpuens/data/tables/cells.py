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
    *("no record", "#n/a", "#value!", "#div/0!", "#num!", "#ref!"),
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
ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")
TIME_OF_DAY = re.compile(r"[T ,]+\d{1,2}:\d\d.*$|(?<=^\d{8})[T ]\d{4}(\d\d)?$")
WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
SPREADSHEET_DAY = re.compile(r"\d{5}([.,]\d*)?")
SPREADSHEET_EPOCH = date(1899, 12, 30)
MIN_REGULAR_SHARE = 0.8  # of the steps between dates
MIN_REGULAR_DATES = 28


class CellError(ValueError):
    """Says what is wrong with a cell's text; the table adds where it is."""


def plain_name(header: str) -> str:
    """Reduce a name to lower-case words and underscores: 'Volume (kaf)' is 'volume_kaf'."""
    folded = unicodedata.normalize("NFKC", header).casefold()
    return re.sub(r"[\W_]+", "_", folded).strip("_")


@lru_cache(4096)
def compact_name(header: str) -> str:
    """Reduce a name to letters and digits, so that 'stationId' and 'Station ID' are equal."""
    return plain_name(header).replace("_", "")


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if FORMULA.match(text) else text


def unescape_formula(text: str) -> str:
    """Undo `escape_formula`, and unwrap a gauge number kept as text: '09361500 or ="09361500"."""
    if number := re.fullmatch(r"""'(\d+)|="(\d+)\"""", text):
        return number[1] or number[2]
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def is_blank(text: str) -> bool:
    """Tell whether a cell is empty, or has a word or sign for a missing value."""
    return text.strip().casefold() in BLANKS


def _number_pattern(mark: str) -> re.Pattern[str]:
    group = "[ ',]" if mark == "." else "[ '.]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
PLAIN_NUMBER = re.compile(r"[-.0-9]*")


def _tidy_number(text: str) -> str:
    if PLAIN_NUMBER.fullmatch(text):
        return text
    # The mark goes first, or a raised 1 would become a digit.
    bare = FOOTNOTE_MARK.sub("", text.strip())
    tidy = unicodedata.normalize("NFKC", bare).translate({0x2212: "-", 0x2013: "-", 0x2019: "'"})
    return f"-{tidy[1:-1]}" if tidy[:1] + tidy[-1:] == "()" else tidy  # an accountant's minus


def decimal_marks(text: str) -> set[str]:
    """Return the decimal marks under which a text is a number: both for '12' or '1,234'.

    The set is empty, and so false, for a text that is no number.
    """
    tidy = _tidy_number(text)
    return {mark for mark, pattern in NUMBER.items() if pattern.fullmatch(tidy)}


def parse_number(text: str, mark: str) -> float:
    """Parse a number whose decimal mark is `mark`. A blank cell is NaN."""
    if is_blank(text):
        return math.nan
    tidy = _tidy_number(text)
    if not NUMBER[mark].fullmatch(tidy):
        other_mark = f" with '{mark}' as its decimal mark, like the file's others"
        raise CellError(f"'{text}' is not a number{other_mark if decimal_marks(text) else ''}")
    return float(re.sub(rf"[^\deE+{mark}-]", "", tidy).replace(",", "."))


def month_number(text: str) -> int | None:
    """Return 1 to 12 for a month's name, or its first three letters or more; otherwise None."""
    name = text.strip(" .").casefold()
    matches = (number for number, month in enumerate(MONTHS, 1) if month.startswith(name))
    return next(matches, None) if len(name) >= 3 else None


def _year_or_none(text: str) -> int | None:
    """Read a year that is written as 2005, WY 2005 or 2004-2005."""
    if not (match := YEAR.fullmatch(_tidy_number(text))):
        return None
    year = int(re.sub(r"\D", "", match[2]))
    return year if match[1] in (None, str(year - 1)) else None


def looks_like_a_year(text: str) -> bool:
    """Tell whether `parse_year` would accept a text."""
    return _year_or_none(text) is not None


def parse_year(text: str) -> int:
    """Parse a year that is written as 2005, WY 2005 or 2004-2005."""
    if (year := _year_or_none(text)) is None:
        raise CellError(f"'{text}' is not a year in full, such as 2005")
    return year


def parse_month(text: str) -> int:
    """Parse a month's name or number as 1 to 12."""
    if month := month_number(text):
        return month
    if not re.fullmatch(r"(0?[1-9]|1[0-2])([.,]0+)?", text.strip()):
        raise CellError(f"'{text}' is not a whole number from 1 to 12, or a month's name")
    return int(re.split("[.,]", text)[0])


def _date_parts(text: str) -> list[str]:
    """Split a date into its numbers and names. A year and month alone get the day 1."""
    day = WEEKDAY.sub("", TIME_OF_DAY.sub("", text.strip()))
    if re.fullmatch(r"\d{6}(\d\d)?", day):
        return [day[:4], day[4:6], day[6:] or "1"]
    parts = re.findall(r"\d+|[^\W\d]{3,}", day)
    if len(parts) == 2 and sum(len(part) == 4 and part.isdecimal() for part in parts) == 1:
        month, year = sorted(parts, key=lambda part: len(part) == 4 and part.isdecimal())
        return [year, month, "1"]
    return parts


def names_no_day(text: str) -> bool:
    """Tell whether a date is only a year and a month, as 2005-04, 200504 and Apr 2005 are."""
    return bool(re.fullmatch(r"\d{6}|\d{4}\W+\w+|(\d\d?|[^\W\d]+)\W+\d{4}", text.strip()))


def _date_in_order(parts: list[str], order: str) -> date | None:
    named = dict(zip(order, parts, strict=True))
    with suppress(ValueError, OverflowError):
        if len(named["y"]) in (2, 4) and len(named["d"]) <= 2:
            year = int(named["y"])
            if len(named["y"]) == 2:  # the latest such year that has begun
                year = date.today().year - (date.today().year - year) % 100
            return date(year, month_number(named["m"]) or int(named["m"]), int(named["d"]))
    return None


def _dates_by_order(text: str) -> dict[str, date]:
    """Read a date in each of the `ORDERS` that fits. One whose order is plain is alike in all."""
    if ISO_DATE.fullmatch(text):
        with suppress(ValueError):  # the quick way, for the usual spelling
            return dict.fromkeys(ORDERS, date.fromisoformat(text))
    if SPREADSHEET_DAY.fullmatch(text.strip()):
        return dict.fromkeys(ORDERS, SPREADSHEET_EPOCH + timedelta(int(text.strip()[:5])))
    if len(parts := _date_parts(text)) != 3:
        return {}
    by_order = {order: day for order in ORDERS if (day := _date_in_order(parts, order))}
    has_month_name = any(map(month_number, parts))
    if by_order and (has_month_name or (len(parts[0]) == 4 and parts[0].isdecimal())):
        return dict.fromkeys(ORDERS, next(iter(by_order.values())))
    return by_order


def looks_like_a_date(text: str) -> bool:
    """Tell whether a text is a date in some order of day, month and year."""
    return bool(_dates_by_order(text))


def _is_regular(days: list[date]) -> bool:
    """Tell whether dates mostly go up or down day by day, or month by month."""
    if len(days) < MIN_REGULAR_DATES:
        return False
    steps = [abs((later - earlier).days) for earlier, later in pairwise(days)]
    # The firsts of the months, misread with day and month swapped, also step by one day.
    fills_months = len({day.day for day in days}) >= MIN_REGULAR_DATES
    daily = steps.count(1) if fills_months else 0
    monthly = sum(28 <= step <= 31 for step in steps)
    return max(daily, monthly) >= MIN_REGULAR_SHARE * len(steps)


def date_parser(texts: Sequence[str], order: str | None) -> Callable[[str], date]:
    """Make a parser for a column of dates, from its distinct `texts` in order of appearance.

    Unless `order` is stated, it is the one that fits the most texts, and among equals the one that
    makes a regular series. The parser refuses a text that is still ambiguous.
    """
    candidates = {text: _dates_by_order(text) for text in texts}
    fits = {
        name: [by_order[name] for by_order in candidates.values() if name in by_order]
        for name in ORDERS
    }
    max_fits = max(map(len, fits.values()))
    orders = [order] if order else [name for name in ORDERS if len(fits[name]) == max_fits]
    if len(orders) > 1:
        orders = [name for name in orders if _is_regular(fits[name])] or orders
    days = fits[orders[0]]
    # Two-digit years that span over a century jump by 99 years between December and January.
    century_jumps = {
        b for a, b in pairwise(days) if abs(a.year - b.year) == 99 and abs(a.month - b.month) == 11
    }

    def parse(text: str) -> date:
        days = {candidates[text].get(name) for name in orders}
        if len(days) > 1:
            raise CellError(
                f"'{text}' could have its day or month first. {how_to_set('dates', *orders)}"
            )
        if (day := days.pop()) is None:
            if candidates[text]:
                raise CellError(f"'{text}' is not in the column's order, {orders[0]}")
            raise CellError(f"'{text}' is not a date in the calendar, such as 2005-04-01")
        if day in century_jumps and str(day.year) not in text:
            raise CellError(f"'{text}' could be in either century. Write the years in full")
        return day

    return parse
