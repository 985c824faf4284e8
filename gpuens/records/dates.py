"""Dates as people and spreadsheets write them. A column settles its own order, or is refused."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, timedelta
from itertools import pairwise

from gpuens.records.spellings import CellError, month_number
from gpuens.table_source import how_to_set

ORDERS = ("mdy", "dmy", "ymd")
TIME_OF_DAY = re.compile(r"[T ,]+\d{1,2}:\d\d.*$")
WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
SPREADSHEET_DAY = re.compile(r"\d{5}([.,]\d*)?")
SPREADSHEET_EPOCH = date(1899, 12, 30)
REGULAR_SHARE = 0.8
MIN_REGULAR_DATES = 28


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
