"""The California Data Exchange Center's downloads, which have a row for each sensor and time."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gpuens.data.calendar import Dates
from gpuens.data.layouts.hourly import by_day
from gpuens.data.layouts.layout import Layout
from gpuens.data.surveys import survey_days
from gpuens.data.tables.column_names import ANY_STATION, DATE, UNIT, is_among
from gpuens.data.tables.table import Meaning, Table
from gpuens.data.tables.variables import spread, whole_codes, with_units
from gpuens.data.units import split_unit
from gpuens.errors import format_count

# The stems of what the sensors measure. Readers take flow before discharge, and that before inflow.
SENSORS = {
    "swe": ("3",),
    "revised_swe": ("82",),
    "snow_depth": ("18",),
    "precip_accum": ("2",),
    "precipitation": ("45",),
    "flow": ("8", "41", "65"),  # daily full natural, mean daily, and monthly full natural
    "discharge": ("20", "66", "165"),
    "inflow": ("76",),
    "outflow": ("23",),
    "stage": ("1",),
    "elevation": ("6",),
    "storage": ("15",),
    "temperature": ("4", "25", "30", "31", "32"),
}
STEMS = {sensor: stem for stem, sensors in SENSORS.items() for sensor in sensors}
FLOWS = (*SENSORS["flow"], *SENSORS["discharge"], *SENSORS["inflow"])
SNOW = {*SENSORS["swe"], *SENSORS["revised_swe"], *SENSORS["snow_depth"]}
NAMED = ("3", "82", "2", "8", "41")  # their columns are named for the stem, and not the number
SENSOR, DURATION = ("sensor_number", "sensor_num"), ("duration", "dur_code")  # in CSV and JSON
DESCRIBING = (*SENSOR, *DURATION, *UNIT, "sensor_type", "obs_date", "data_flag")
DURATIONS = {"daily": ("D",), "hourly": ("H", "E"), "monthly": ("M",)}  # E is for an event
NO_RATING = ("ART", "BRT")  # in place of a flow: the stage was above or below the rating table
BAD_FLAGS = ("N", "v")  # an error in the data, and out of the valid range

log = logging.getLogger(__name__)


def _convert(table: Table) -> Table | None:
    sensor, value = table.find(*SENSOR), table.find("value")
    if not (sensor and value and table.find(*DATE)):
        return None
    if not table.find("sensor_num", "sensor_type", "obs_date", "station_id", *DURATION):
        return None  # anyone may number their sensors
    table, duration = _of_one_duration(table)
    sensors, station = whole_codes(table, sensor), table.find(*ANY_STATION)
    stems = {number: STEMS.get(number, f"sensor {number}") for number in set(sensors)}
    names = _column_names(stems, sensors, table.texts(station) if station else "")
    date = table.require(*DATE)
    dating = f"Each value is of the day in '{date}'."
    if duration == "monthly":
        dating = f"Each value is of the month in '{date}'."
        if "2" in stems:  # by the month, it does not run on from October
            stems["2"], names["2"] = "precipitation", "sensor 2"
        if SNOW & set(stems):
            dating += " Snow is dated as it was measured."
    headers = with_units(table, pd.Series(sensors).map(names).to_numpy(dtype=object))
    meanings = {
        header: Meaning("flow" if names[n] == "flow" else stems[n], split_unit(header)[1])
        for header, n in dict(zip(headers, sensors, strict=True)).items()
    }
    snow = set(headers[np.isin(sensors, list(SNOW))]) if duration == "monthly" else set()
    reading_days = dict.fromkeys(snow, _survey_days(table, date)) if snow else {}
    kept = [h for h in table.headers if h == date or not is_among(h, DESCRIBING)]
    table = spread(_without_bad_values(table, value), value, headers, kept)
    table = replace(table, meanings=meanings, dating=dating, reading_days=reading_days)
    return by_day(table) if duration == "hourly" else table


def _of_one_duration(table: Table) -> tuple[Table, str]:
    """Keep the rows of the first among `DURATIONS` that the table has, and name it."""
    if column := table.find(*DURATION):
        codes = table.texts(column)
        for duration, letters in DURATIONS.items():
            if (is_kept := np.isin(codes, letters)).any():
                if not is_kept.all():
                    log.warning(
                        f"{table}: only its {duration} rows are read. Give the other "
                        f"{format_count(int((~is_kept).sum()), 'row')} a file for each duration."
                    )
                return replace(table, cells=table.frame[is_kept]), duration
    return table, "daily"


def _column_names(
    stems: dict[str, str], sensors: NDArray[np.object_], stations: NDArray[np.object_] | str
) -> dict[str, str]:
    """Name each sensor's column. Sensors of flow share one, if no station has two of them."""
    names = {n: stem if n in NAMED else f"sensor {n}" for n, stem in stems.items()}
    if len(flows := [n for n in stems if n in FLOWS]) > 1:
        pairs = pd.DataFrame({"station": stations, "sensor": sensors}).drop_duplicates()
        if pairs["station"][pairs["sensor"].isin(flows)].is_unique:
            return names | dict.fromkeys(flows, "flow")
        if len(alike := [n for n in flows if n in NAMED]) > 1:
            return names | {n: f"sensor {n}" for n in alike}
    return names


def _survey_days(table: Table, date: str) -> Dates:
    """Date a snow course's reading by the day of the survey, and not the first of its month."""
    nominal, measured = table.dates(date), table.find("obs_date")
    return survey_days(nominal, table.dates(measured, may_be_blank=True) if measured else nominal)


def _without_bad_values(table: Table, value: str) -> Table:
    is_bad = np.isin(table.texts(value), NO_RATING)
    if flag := table.find("data_flag"):
        is_bad |= np.isin(table.texts(flag), BAD_FLAGS)
    if not is_bad.any():
        return table
    log.warning(
        f"{table}: {format_count(int(is_bad.sum()), 'value')} taken as missing, which CDEC marks "
        "as wrong (N), out of range (v), or beyond the rating table (ART, BRT)."
    )
    return replace(table, cells=table.frame.assign(**{value: table.frame[value].mask(is_bad)}))


DOWNLOAD = Layout("CDEC download", convert=_convert)
