"""Tell the notes and totals under a table from its last rows."""

import re

from gpuens.records import labels
from gpuens.records.dates import looks_like_a_date
from gpuens.records.headers import Header, cells_of
from gpuens.records.labels import is_among
from gpuens.records.spellings import decimal_marks, looks_like_a_year, parse_year

SUMMARY = re.compile(
    r"(?i)\W*(grand |sub-?)?(totals?|sum|mean|average|avg|median|normal|min|minimum|max|maximum"
    r"|std|st\.? ?dev|standard deviation|count)\b.*"
)
MARKED_NOTE = re.compile(r"(?i)[*†‡^`]|(notes?|sources?):")
SENTENCE = re.compile(r"(\S+ ){2}")
TOTALS = ("total", "sum", "mean", "average")
SPAN_OF_YEARS = re.compile(r"\d{4} ?[-–] ?\d{4}.*")
MAX_SUMMARY_ROWS = 30


def years_across(names: list[str]) -> dict[str, int]:
    """The headers that are years, if there are too many, too close together, to be IDs."""
    years = {name: parse_year(name) for name in names if looks_like_a_year(name)}
    return (
        years
        if len(years) > 2 and min(years.values()) > 1800 and max(years.values()) < 2200
        else {}
    )


def time_position(names: list[str]) -> int | None:
    """Of the column that has each row's year or date, unless years run across the table."""
    if years_across(names):
        return None
    found = (n for label in labels.TIME for n, name in enumerate(names) if is_among(name, (label,)))
    return next(found, None)


def rows_of_data(tail: list[str], header: Header) -> int:
    """How many of the last lines of a file come before its notes."""
    time = time_position(header.names)
    named = [position for position, name in enumerate(header.names) if name]
    after: list[tuple[str, list[str]]] = []
    for line in reversed(tail):
        cells = cells_of(line, header.separator) + [""] * len(header.names)
        filled = [cells[position] for position in named if cells[position]]
        when = "" if time is None else cells[time]
        if time is None:
            is_note = len(filled) < 2 or not any(map(decimal_marks, filled))
            is_note = (
                is_note
                and any(start.match(cells[0]) for start in (MARKED_NOTE, SENTENCE))
                and line.count('"') % 2 == 0
            )
            is_data = bool(filled) and not is_note and filled[0].casefold() not in TOTALS
        else:
            is_data = len(filled) > 1 and (looks_like_a_year(when) or looks_like_a_date(when))
            is_data = is_data and not MARKED_NOTE.match(filled[0])
        if len(set(filled) & set(header.names)) > 1 and after:  # a second table is not a note
            return len(tail)
        if is_data:
            break
        after.insert(0, (when, filled))
    has_numbers = [len(filled) > 1 and any(map(decimal_marks, filled)) for _, filled in after]
    if sum(has_numbers) > MAX_SUMMARY_ROWS:
        return len(tail)
    # A row of numbers that touches the data, and does not call itself a total, is a faulty row.
    faulty = 0
    for (when, filled), is_numeric in zip(after, has_numbers, strict=True):
        if not is_numeric or SPAN_OF_YEARS.fullmatch(when) or any(map(SUMMARY.fullmatch, filled)):
            break
        faulty += 1
    return len(tail) - len(after) + faulty
