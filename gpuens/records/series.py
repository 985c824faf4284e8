"""One quantity's columns in a table, long or wide, and the place and time of each of their rows."""

import re
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuens.backends.base import Integers
from gpuens.errors import InputError, format_list, suggestion
from gpuens.records import labels
from gpuens.records.footnotes import years_across
from gpuens.records.labels import is_among
from gpuens.records.meanings import column_meaning, unit_of
from gpuens.records.reshaping import UNIT
from gpuens.records.spellings import compact_name, month_number, unescape_formula
from gpuens.records.table import Table
from gpuens.records.units import UNKNOWN, known_unit
from gpuens.table_source import how_to_set
from gpuens.water_year import year_and_day

MIN_MONTH_COLUMNS = 3
SNOTEL_IN_A_COMMENT = re.compile(r"(?m)^#.*?(?:SNOTEL (\d+):|\((\d+)\)\s*$)")


class Step(IntEnum):
    """A time is a water year, or a count of months or of days since 1970."""

    YEAR = 0
    MONTH = 1
    DAY = 2


@dataclass(frozen=True)
class Quantity:
    key: str  # under [data.units]
    stems: tuple[str, ...]  # of its columns' names, likeliest first
    units: tuple[str, ...]
    declared: str | None = None
    ids: tuple[str, ...] = labels.ANY_SITE


@dataclass(frozen=True)
class Series:
    table: Table
    column: str
    unit: str
    id_column: str | None
    place: str = ""  # where there is no `id_column`
    is_named: bool = True  # whether the place is stated, and not just the file's name
    across: tuple[Step, int] | None = None  # the column's own year, or month of the year
    is_daily: bool = False  # whether a date is that one day, however far apart the dates are
    needs: Quantity | None = None  # whose units it must have, if the job has its place

    @property
    def places(self) -> list[str]:
        return self.table.identifiers(self.id_column) if self.id_column else [self.place]

    def times(self) -> tuple[Step, Integers]:
        table = self.table
        in_parts = all(table.find(*part) for part in (labels.YEAR, labels.MONTH, labels.DAY))
        if self.is_daily and not in_parts:
            return Step.DAY, table.dates(table.require(*labels.DATE)).view(np.int64)
        if self.across and self.across[0] is Step.YEAR:
            step, time = self.across
            return step, np.full(len(table), time)
        year, month, date = (table.find(*n) for n in (labels.YEAR, labels.MONTH, labels.DATE))
        if self.across:
            return Step.MONTH, _months(table, np.full(len(table), self.across[1]))
        if month and not (year or date):
            date = month
        if date:
            step, times = _by_spacing(table.dates(date))
            # Beside a year, a date that is not part of a series is a remark on that year.
            if not year or len(np.unique(times)) > 3 * len(np.unique(table.years(year))):
                return step, times
        if not month:
            return Step.YEAR, table.years(table.require(*labels.YEAR, "date"))
        months = _months(table, table.months(month))
        if not (day := table.find(*labels.DAY)):
            return Step.MONTH, months
        dates = (
            months.astype("datetime64[M]").astype("datetime64[D]") + table.integers(day, 1, 31) - 1
        )
        if (wrong := dates.astype("datetime64[M]").astype(np.int64) != months).any():
            table.raise_at(int(wrong.argmax()), day, "that month has no such day")
        return Step.DAY, dates.astype(np.int64)


def _months(table: Table, month: Integers) -> Integers:
    """A year is a calendar year, unless it is named a water year or its months start in October."""
    column = table.require(*labels.YEAR)
    across = list(_months_across(table).values())
    is_water_year = is_among(column, labels.WATER_YEAR) or across != sorted(across)
    return (table.years(column) - 1970 - (is_water_year & (month >= 10))) * 12 + month - 1


def _by_spacing(dates: NDArray[np.datetime64]) -> tuple[Step, Integers]:
    days = dates.view(np.int64)
    seen = np.zeros(np.ptp(days) + 1, bool)
    seen[days - days.min()] = True
    distinct = (np.flatnonzero(seen) + days.min()).astype("datetime64[D]")
    months = np.unique(distinct.astype("datetime64[M]"))
    if len(months) < len(distinct):
        return Step.DAY, days
    if len(np.unique(year_and_day(distinct)[0])) < len(distinct):
        return Step.MONTH, dates.astype("datetime64[M]").astype(np.int64)
    return Step.YEAR, year_and_day(dates)[0]


def _months_across(table: Table) -> dict[str, int]:
    months = {h: month for h in table.headers if (month := month_number(column_meaning(h).stem))}
    return months if len(months) >= MIN_MONTH_COLUMNS else {}


def _times_across(table: Table) -> dict[str, tuple[Step, int]]:
    if months := _months_across(table):
        return {header: (Step.MONTH, month) for header, month in months.items()}
    years = years_across(table.headers)
    return {header: (Step.YEAR, year) for header, year in years.items()}


def named_column(table: Table, quantity: Quantity) -> list[str]:
    """Those under its likeliest stem. There are several only if each names its own place."""
    meanings = {header: column_meaning(header) for header in table.headers}
    for stem in map(compact_name, quantity.stems):
        found = [h for h, meaning in meanings.items() if compact_name(meaning.stem) == stem]
        if len({meanings[header].place for header in found}) < len(found):
            raise InputError(
                f"{table}: '{found[0]}' and '{found[1]}' hold the same quantity. "
                f"{how_to_set('column', found[0])} to choose."
            )
        if found:
            return found
    return []


def find_series(
    table: Table, quantity: Quantity, chosen: str | None = None, *, may_be_wide: bool = True
) -> list[Series]:
    """`chosen` names the column. Without `may_be_wide`, only the quantity's own names count."""
    id_column = table.find(*quantity.ids)
    stated = table.settings.get("id") or _id_in_preamble(table)
    lone = Series(
        table, "", UNKNOWN, id_column, stated or table.path.name.partition(".")[0], bool(stated)
    )

    def series(column: str, **changes: Any) -> Series:
        unit = unit_of(table, column, quantity.declared or _unit_in_column(table))
        return replace(lone, column=column, unit=unit, needs=quantity, **changes)

    if chosen := chosen or table.settings.get("column"):
        return [series(table.require(chosen))]
    if columns := named_column(table, quantity):
        places = [column_meaning(column).place for column in columns]
        return [
            series(column, id_column=None, place=place, is_named=True) if place else series(column)
            for column, place in zip(columns, places, strict=True)
        ]
    if not may_be_wide:
        return []
    if across := _times_across(table):
        return [series(column, across=time) for column, time in across.items()]
    labelling = (*labels.ANY_LABEL, *labels.MONTH, *labels.DAY)
    others = [h for h in table.headers if not is_among(h, labelling) and not table.is_all_text(h)]
    if id_column or not others:
        _raise_missing_column(table, quantity, others)
    if len(others) == 1 and stated:
        return [series(others[0])]
    return [
        series(column, place=_id_in_header(column), is_named=len(others) > 1) for column in others
    ]


def _unit_in_column(table: Table) -> str | None:
    units = set(table.texts(column)) - {""} if (column := table.find(*UNIT)) else set()
    if len(units) > 1:
        raise InputError(f"{table}: the values are in {format_list(sorted(units))}. Use one.")
    return units.pop() if units else None


def _raise_missing_column(table: Table, quantity: Quantity, others: list[str]) -> None:
    example = f"{quantity.stems[0]}_{quantity.units[0]}"
    raise InputError(
        f"{table}: no column '{example}'. {suggestion(example, table.headers)} "
        f"{how_to_set('column', *others[:1] or ['NAME'])} to choose another."
    )


def _id_in_header(header: str) -> str:
    """As it is written, less its unit."""
    for cut in re.finditer(r"[ _(\[]+", header):
        if cut.start() and known_unit(header[cut.end() :]):
            return unescape_formula(header[: cut.start()])
    return unescape_formula(header)


def _id_in_preamble(table: Table) -> str | None:
    """The NRCS's report generator names a lone station only in its comments."""
    ids = {first or second for first, second in SNOTEL_IN_A_COMMENT.findall(table.preamble)}
    return ids.pop() if len(ids) == 1 and "SNOTEL" in table.preamble else None


def require_unit(series: Series) -> None:
    if (quantity := series.needs) and series.unit not in quantity.units:
        raise InputError(
            f"{series.table}: column '{series.column}' needs one of the units "
            f"{format_list(quantity.units)}"
            f"{'' if series.unit == UNKNOWN else f', not {series.unit}'}. "
            f"End its name with one, as in '{quantity.stems[0]}_{quantity.units[0]}', or set "
            f"'{quantity.key}' under [data.units]."
        )
