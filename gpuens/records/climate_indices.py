"""A climate index from a table, with each value at the last month that it covers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gpuens.errors import InputError, format_list
from gpuens.records import labels
from gpuens.records.grids import Grid
from gpuens.records.screening import Screen
from gpuens.records.series import Quantity, Series, Step, find_series
from gpuens.records.spellings import CellError, parse_month
from gpuens.records.table import Table
from gpuens.records.units import UNKNOWN
from gpuens.table_source import TableSource, how_to_set

INITIALS = "JFMAMJJASOND"
ANOMALY = ("anom", "anomaly", "index", "value")
INDEX = Quantity("index", ANOMALY, (UNKNOWN,), ids=())


def index_by_month(table: Table, screen: Screen) -> "pd.Series[float]":
    """Indexed by months since 1970."""
    table = with_anomalies_named(table)
    found = find_series(table, INDEX, _usual_column(table))
    if len(found) > 1 and not found[0].across:
        names = [series.column for series in found]
        raise InputError(
            f"{table}: it has several indices: {format_list(names)}. "
            f"{how_to_set('column', names[-1])} to choose."
        )
    parts = []
    for series in found:
        months, values = _last_months(series), screen.values(table, series.column)
        distinct, row = np.unique(months, return_inverse=True)
        filled = Grid(table, (row,), distinct.shape).fill(series.column, values)
        parts.append(pd.Series(filled, distinct))
    return pd.concat(parts).dropna().sort_index()


def with_anomalies_named(table: Table) -> Table:
    """NOAA's file of Niño regions follows each region's temperature with a column 'ANOM'."""
    if table.headers.count("ANOM") < 2:
        return table
    pairs = zip(["", *table.headers], table.headers, strict=False)
    names = [f"{before} ANOM" if name == "ANOM" else name for before, name in pairs]
    return replace(table, frame=table.frame.set_axis(names, axis="columns"))


def _usual_column(table: Table) -> str | None:
    return None if "column" in table.settings else table.find("NINO3.4 ANOM")


def _last_months(series: Series) -> np.ndarray:
    table = series.table
    if column := table.find("seas", "season"):
        lasts = [
            _after_the_years_start(table, row, column, text)
            for row, text in enumerate(table.texts(column))
        ]
        return np.add((table.years(table.require(*labels.YEAR)) - 1970) * 12, lasts, dtype=int)
    step, times = series.times()
    if step is Step.MONTH:
        return times
    if step is Step.DAY:
        raise InputError(f"{table}: an index needs one value a month, and this has several.")
    last = stated_last_month(table.source)  # of the water year
    return (times - 1970 - (last >= 10)) * 12 + last - 1


def _after_the_years_start(table: Table, row: int, column: str, initials: str) -> int:
    """A season such as NDJ is listed under the year of its middle month."""
    first = (2 * INITIALS).find(initials.upper())
    if first < 0 or len(initials) < 3:
        table.raise_at(row, column, f"'{initials}' is not a season such as DJF")
    half = len(initials) // 2
    return (first + half) % 12 + len(initials) - 1 - half


def stated_last_month(source: TableSource) -> int:
    try:
        return parse_month(source.settings.get("last_month", ""))
    except CellError:
        raise InputError(
            f"{source}: it has a value a year, and does not say when each is known. "
            f"{how_to_set('last_month', '3')}, if they end with March."
        ) from None
