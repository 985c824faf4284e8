"""Find the columns of snow and precipitation in stations' tables, and date their rows."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuens.backends.base import Integers
from gpuens.data import calendar
from gpuens.data.job import Units
from gpuens.data.tables.cells import names_no_day
from gpuens.data.tables.column_names import ANY_STATION, DATE, DAY, MONTH, YEAR, meaning_of
from gpuens.data.tables.series import (
    Quantity,
    Series,
    Step,
    find_series,
    require_values,
)
from gpuens.data.tables.table import Table
from gpuens.data.tables.time_axis import TimeAxis
from gpuens.data.units import DEPTH
from gpuens.errors import InputError, format_list

STEMS = {
    "revised_swe": ("revised_swe",),  # CDEC's, which stands in for its raw value where it has one
    "swe": ("swe", "wteq", "snow_water_equivalent"),
    "precip": ("precip_accum", "prec", "precipitation_accumulation", "accumulated_precipitation"),
}
# Looked for only in a table that has none of those.
VAGUER_STEMS = {"swe": ("snw",), "precip": ("precip", "precipitation", "prcp")}
SNOW_DEPTH = re.compile(r"(?i)(^|[\W_])(snow.?depths?|snwd|snd)($|[\W_])|^depth$")
NAME_PATTERNS = {"swe": "swe|wteq|snow.?water|^snw ", "precip": "prec|prcp"}  # of a file or a sheet
MAX_LABEL_DAYS = 6  # of the month, among dates that are labels of months or their halves


def station_series(tables: Sequence[Table], units: Units) -> dict[str, list[Series]]:
    """Find the daily series of each element among `STEMS` that the tables have.

    A table with a column for each station holds the element that its file is named for.
    """
    quantities = {}
    for element, stems in STEMS.items():
        key = element.removeprefix("revised_")
        quantities[element] = Quantity(key, stems, tuple(DEPTH), getattr(units, key), ANY_STATION)
    by_element: dict[str, list[Series]] = {element: [] for element in STEMS}
    for table in tables:
        in_table = {}
        if "column" not in table.settings:
            for element, quantity in quantities.items():
                in_table[element] = find_series(table, quantity, may_be_wide=False)
            for element, stems in VAGUER_STEMS.items() if not any(in_table.values()) else ():
                quantity = replace(quantities[element], stems=stems)
                in_table[element] = find_series(table, quantity, may_be_wide=False)
        if not any(in_table.values()):
            element = _element_from_name(table)
            in_table[element] = find_series(table, quantities[element])
        for element, all_series in in_table.items():
            if element != "precip":
                _check_not_snow_depth(all_series)
            by_element[element] += [_dated(series, element) for series in all_series]
    return {element: all_series for element, all_series in by_element.items() if all_series}


def _element_from_name(table: Table) -> str:
    name = table.path.stem
    if "column" in table.settings:
        column = require_values(table, table.settings["column"])
        name = f"{column} {meaning_of(table, column).stem}"
    name = f"{name} {table.sheet or ''}".lower()
    named = [element for element, pattern in NAME_PATTERNS.items() if re.search(pattern, name)]
    if len(named) != 1:
        raise InputError(
            f"{table}: no column 'swe_in' or 'precip_accum_in' (or the same in mm). It has: "
            f"{format_list(table.headers)}. With a column for each station, put swe or precip in "
            "the file's name."
        )
    return named[0]


def _check_not_snow_depth(all_series: Sequence[Series]) -> None:
    for series in all_series:
        if SNOW_DEPTH.search(meaning_of(series.table, series.column).stem):
            raise InputError(
                f"{series.table}: column '{series.column}' is the depth of snow, and not its water "
                "equivalent. To forecast from it, make it a [series]."
            )


def _months_only(series: Series) -> Integers | None:
    """Return each row's month since 1970, if the table gives no day."""
    table = series.table
    if series.across or not (date := table.find(*DATE)):
        if (series.across or table.find(*MONTH)) and not table.find(*DAY):
            if not (series.across or table.find(*YEAR)):  # the months are such as 2005-04
                return calendar.months_from_dates(table.dates(table.require(*MONTH)))
            step, months = replace(series, is_daily=False, days=None).times
            return months if step is Step.MONTH else None
    elif table.separator and table.all_cells(date, names_no_day):
        return calendar.months_from_dates(table.dates(date))
    return None


def may_be_labels(days: calendar.Dates) -> bool:
    """Tell whether some dates fall on so few days of the month that they may label months."""
    return len(np.unique(days - days.astype("datetime64[M]"))) <= MAX_LABEL_DAYS


def _dated(series: Series, element: str) -> Series:
    """Date each reading by the day at whose end it stands, as its layout or `::readings` says.

    Where neither does, a bare month is dated by its end, so that no forecast can see it too soon.
    """
    table, series = series.table, replace(series, is_daily=True)
    if (days := table.reading_days.get(series.column)) is not None:
        meaning = table.dating
    elif (months := _months_only(series)) is None and "readings" not in table.settings:
        return series
    else:
        days = series.times[1].view("M8[D]") if months is None else calendar.first_days(months)
        if not may_be_labels(days):
            return series  # they are the readings' own days, and the setting is left unused
        edge = table.settings.get("readings", "end")
        meaning = f"Each value stands for the {edge} of its month, or half month."
        if edge == "end":
            # By station, lest one that has half months cut short the months of another.
            by_station = pd.Series(days).groupby(series.coded_places[1])
            ends = by_station.transform(lambda own: calendar.period_ends(own.to_numpy("M8[D]")))
            days = ends.to_numpy("M8[D]")
        elif element != "precip":  # which may prove to be the month's amount
            days = calendar.eves(days)
    axis = TimeAxis.of("day", days.view(np.int64), meaning=meaning)
    table.time_axis = axis.widened(table.time_axis)
    return replace(series, days=days)
