"""Which of a workbook's sheets holds the table, and which only notes about it."""

import logging
import re
from collections.abc import Callable, Mapping

from gpuens.data.files import TableSource, how_to_set
from gpuens.data.tables.cells import decimal_marks, looks_like_a_date, looks_like_a_year
from gpuens.data.tables.column_names import ANY_LABEL, is_among
from gpuens.data.tables.delimited import NoTableError
from gpuens.data.tables.headers import time_position
from gpuens.data.tables.table import Table
from gpuens.errors import InputError, format_list, suggestion

NAMED_AS_NOTES = re.compile(
    r"(?i)\W*(data )?(notes?|read ?me|about|info(rmation)?|meta ?data|description|documentation"
    r"|dictionary|legend|key|cover|contents|sources?|disclaimer|change ?log|comments?)\W*\d*"
)

log = logging.getLogger(__name__)


def table_among_sheets(
    sheets: Mapping[str, Callable[[], str]],
    source: TableSource,
    parse: Callable[[str, str], Table],
    needs_numbers: bool,
) -> Table:
    """Read the sheet that the file's settings name, or else the only one with a table.

    `parse` makes a table of a sheet's text and name. Where the table `needs_numbers`, as a record
    does and a list of sites does not, a sheet without them is notes whatever its name.
    """
    if chosen := source.settings.get("sheet"):
        if chosen not in sheets:
            raise InputError(f"{source}: no sheet '{chosen}'. {suggestion(chosen, sheets)}")
        sheets = {n: text for n, text in sheets.items() if n == chosen or _is_named_as_notes(n)}
    if not sheets:
        raise InputError(f"{source}: the workbook shows no sheet.")
    texts = {name: text() for name, text in sheets.items()}
    results: dict[str, Table | InputError] = {}
    for name in [chosen] if chosen else sorted(texts, key=_is_named_as_notes):
        try:
            results[name] = parse(texts[name], name)
        except InputError as fault:
            results[name] = fault
    # A sheet with a fault counts as a table, lest another be read in its place.
    names = [name for name, result in results.items() if not isinstance(result, NoTableError)]
    if len(names) > 1:
        names = [n for n in names if not _is_notes(n, results[n], needs_numbers)] or names
    if len(names) > 1:
        raise InputError(
            f"{source}: several sheets have tables: {format_list(names)}. "
            f"{how_to_set('sheet', names[0])} to choose."
        )
    first = next(iter(results))
    # A sheet of notes is not read in place of a likelier one, whose header was not found.
    is_of_notes = bool(names) and _is_named_as_notes(names[0]) and _lacks_records(results[names[0]])
    name = names[0] if names and not is_of_notes else first
    if isinstance(table := results[name], InputError):
        raise table
    others = [other for other, text in texts.items() if other != name and text.strip(",\n")]
    table.notes += "".join(f"\n{texts[other]}" for other in others if _is_named_as_notes(other))
    if others and not chosen:
        log.info(f"{table} is read. Taken as notes, and left out: {format_list(others)}.")
    return table


def _is_named_as_notes(name: str) -> bool:
    return bool(NAMED_AS_NOTES.fullmatch(name))


def _is_notes(name: str, result: Table | InputError, needs_numbers: bool) -> bool:
    if _is_named_as_notes(name):
        return True
    return needs_numbers and isinstance(result, Table) and _lacks_records(result)


def _lacks_records(table: Table | InputError) -> bool:
    """Tell whether a sheet has no column of numbers, or no year or date in its column of times."""
    if isinstance(table, InputError):
        return True
    columns = [table.frame.iloc[:, n].dropna().astype(str) for n in range(len(table.headers))]
    time = time_position(table.headers)
    if time is not None and not any(
        looks_like_a_year(text) or looks_like_a_date(text) for text in columns[time]
    ):
        return True
    return not any(
        any(map(decimal_marks, column))
        for header, column in zip(table.headers, columns, strict=True)
        if not is_among(header, ANY_LABEL)
    )
