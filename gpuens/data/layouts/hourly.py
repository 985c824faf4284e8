"""Readings by the hour or the minute, reduced to one value a day."""

import logging
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from gpuens.data.quality.screen import Screen
from gpuens.data.tables.column_names import ANY_SITE, DATE
from gpuens.data.tables.table import Table
from gpuens.errors import format_count

# How a day's readings make its value, by the quantity's stem. Any other takes their mean.
REDUCTIONS = {
    **dict.fromkeys(("swe", "revised_swe", "snow_depth", "precip_accum", "storage"), "last"),
    "precipitation": "sum",
}
MIN_SHARE_OF_HOURS = {"last": 0.0, "mean": 0.75, "sum": 1.0}  # of those that the usual day has
MIN_STAMPS_A_DAY = 2  # on average, in a table that does not say how often it was read
CLOCK = re.compile(r"(?i)[T ,](\d\d?):?(\d\d)(?::\d\d)?(?: ?([ap])m)?")

log = logging.getLogger(__name__)


def by_day_if_hourly(table: Table) -> Table:
    """Apply `by_day` to a table whose sites have several times of day on a date."""
    if not (date := table.find(*DATE)) or table.all_cells(date, lambda text: ":" not in text):
        return table
    site = table.find(*ANY_SITE)
    rows = pd.DataFrame({"site": table.texts(site) if site else "", "stamp": table.texts(date)})
    days = rows.assign(stamp=table.dates(date))
    is_hourly = (~rows.duplicated()).sum() >= MIN_STAMPS_A_DAY * (~days.duplicated()).sum()
    return by_day(table) if is_hourly else table


def by_day(table: Table) -> Table:
    """Reduce the columns that have `meanings` to a row for each site and day.

    A row keeps the line of its day's first reading. Missing-value codes are screened out first.
    """
    date, site, screen = table.require(*DATE), table.find(*ANY_SITE), Screen()
    stamps, distinct = pd.factorize(table.texts(date))
    rows = pd.DataFrame(
        {
            "site": table.texts(site) if site else "",
            "day": table.dates(date),
            "hour": np.array([_hour(stamp) for stamp in distinct])[stamps],
            "line": table.cells.index,
        }
    )
    days = rows.groupby(["site", "day"])[["line"]].min()
    for column, meaning in table.meanings.items():
        readings = rows.assign(value=screen.values(table, column)).dropna()
        how = REDUCTIONS.get(meaning.stem, "mean")
        days[column], short = _reduced(readings, how)
        if short:
            log.warning(
                f"{table}: '{column}' has too few hours for a daily {how} on "
                f"{format_count(short, 'day')}, taken as missing."
            )
    for column, reasons in screen.counts.items():
        log.warning(f"Screened {column} ({format_count(sum(reasons.values()), 'reading')}).")
    cells = days.reset_index().set_index("line").rename(columns={"day": date})
    cells = cells.rename(columns={"site": site}) if site else cells.drop(columns="site")
    dating = (
        "Readings are reduced to days by their own clock: the last for snow, accumulated "
        "precipitation and storage, the sum for increments, and otherwise the mean."
    )
    log.info(f"{table}: {dating}")
    return replace(table, cells=cells, dating=dating)


def _reduced(readings: pd.DataFrame, how: str) -> tuple["pd.Series[float]", int]:
    """Return each site and day's value, and the number of days that have too few hours for one."""
    readings = readings.drop_duplicates(["site", "day", "hour", "value"] if how == "sum" else None)
    readings = readings.sort_values("hour", kind="stable").assign(hour=lambda r: r["hour"] // 1)
    days = readings.groupby(["site", "day"])
    hours = days["hour"].nunique()
    is_short = hours < MIN_SHARE_OF_HOURS[how] * hours.groupby("site").transform("median")
    return days["value"].agg(how).mask(is_short), int(is_short.sum())


def _hour(stamp: str) -> float:
    """Read the time of day after a date, as 13.5 for 13:30, 1330 or 1:30 PM. Without one, 0."""
    if not (clock := CLOCK.search(stamp, len("1/1/01"))):
        return 0.0
    hour = int(clock[1]) % 12 + 12 * (clock[3] in "pP") if clock[3] else int(clock[1])
    return hour + int(clock[2]) / 60
