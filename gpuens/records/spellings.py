"""How people and programs write names, numbers and dates in a table's cells."""

import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import date

BLANKS = {"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "m", "missing", "\u2014"}
MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
FORMULA = re.compile(r"'*\s*[=+@-]")
TIME_OF_DAY = re.compile(r"[T ]+\d{1,2}:\d\d.*$")


class CellError(ValueError):
    """Says what is wrong with a cell's text; the table adds where it is."""


def plain_name(header: str) -> str:
    """'Volume (kaf)' and 'volume_kaf' are one name."""
    folded = unicodedata.normalize("NFKC", header).casefold()
    return re.sub(r"[\W_]+", "_", folded).strip("_")


def guarded(text: str) -> str:
    """Text for a CSV cell, with an apostrophe before what a spreadsheet would run as a formula."""
    return f"'{text}" if FORMULA.match(text) else text


def unguarded(text: str) -> str:
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def is_blank(text: str) -> bool:
    return text.strip().casefold() in BLANKS


def _number_pattern(mark: str) -> re.Pattern[str]:
    group = "[ ',]" if mark == "." else "[ '.]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


NUMBER = {mark: _number_pattern(mark) for mark in ".,"}


def _tidy_number(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-").replace("\u2019", "'")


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
    name = text.strip().casefold()[:3]
    return MONTH_NAMES.index(name) + 1 if name in MONTH_NAMES else None


def _date_parts(text: str) -> list[str]:
    day = TIME_OF_DAY.sub("", text.strip())
    if re.fullmatch(r"\d{8}", day):
        return [day[:4], day[4:6], day[6:]]
    return re.findall(r"\d+|[^\W\d]{3,}", day)


def date_parser(texts: Sequence[str]) -> Callable[[str], date]:
    """Whether 03/04/2005 has its day or its month first is settled by the column's other dates."""
    numeric = [
        parts
        for parts in map(_date_parts, texts)
        if len(parts) == 3 and len(parts[0]) <= 2 and "".join(parts).isdecimal()
    ]
    day_first = any(int(parts[0]) > 12 for parts in numeric)
    month_first = any(len(parts[1]) <= 2 and int(parts[1]) > 12 for parts in numeric)

    def parse(text: str) -> date:
        parts = _date_parts(text)
        if len(parts) != 3 or 4 not in (len(parts[0]), len(parts[2])):
            raise CellError(f"'{text}' is not a date with a four-digit year, such as 2005-04-01")
        if len(parts[0]) == 4 and parts[0].isdecimal():
            year, month, day = parts
        elif month_number(parts[1]) or (day_first and not month_number(parts[0])):
            day, month, year = parts
        elif month_number(parts[0]) or month_first:
            month, day, year = parts
        else:
            raise CellError(f"'{text}' could have its day or month first. Write it as YYYY-MM-DD")
        try:
            return date(int(year), month_number(month) or int(month), int(day))
        except (ValueError, OverflowError):
            raise CellError(f"'{text}' is not a date in the calendar") from None

    return parse
