"""Faults put into real snow stations: how many are caught, and how far forecasts then move."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import real_files, real_job_with
from gpuens.backends.base import Floats
from gpuens.data.calendar import year_and_day
from gpuens.data.distances import distances_km
from gpuens.data.quality.flags import RULES, stored_flags

YEARS = (2012, 2015, 2017, 2020, 2023)  # dry, very dry, wet, middling and very wet
EXTREME_YEARS = (2011, 2015, 2017, 2023)
MIN_KM_APART = 60  # of the stations that fail, so that a site has one near it
TOLERANCE = 0.05
FEBRUARY, MARCH = 123, 151  # days of the water year
SWE, PRECIP = "swe_in", "precip_accum_in"

# From a station-year's readings, their days, and which of those is 31 March, to faulty readings.
Change = Callable[[Floats, Any, Any], Any]


def _reset(depth: Floats, day: Any, _: Any) -> Any:
    return np.where(day < MARCH, depth, np.maximum(depth - _on(MARCH, depth, day), 0))


def _stuck(depth: Floats, day: Any, _: Any) -> Any:
    return np.where(day < FEBRUARY, depth, _on(FEBRUARY, depth, day))


def _on(chosen: int, depth: Floats, day: Any) -> float:
    return float(np.nan_to_num(depth[day <= chosen][-1:]).sum())


FAULTS: dict[str, tuple[tuple[str, ...], Change]] = {
    "gauge reads 300 in on 31 March": ((PRECIP,), lambda x, _, eve: np.where(eve, 300, x)),
    "pillow reads 10 in more on 31 March": ((SWE,), lambda x, _, eve: x + 10 * eve),
    "gauge in mm": ((PRECIP,), lambda x, *_: 25.4 * x),
    "both in mm from 1 March": (
        (SWE, PRECIP),
        lambda x, day, _: np.where(day < MARCH, 1, 25.4) * x,
    ),
    "both in cm": ((SWE, PRECIP), lambda x, *_: 2.54 * x),
    "both stuck at 0": ((SWE, PRECIP), lambda x, *_: 0 * x),
    "both stuck from 1 February": ((SWE, PRECIP), _stuck),
    "gauge resets on 1 March": ((PRECIP,), _reset),
    "pillow resets on 1 March": ((SWE,), _reset),
    "gauge catches half": ((PRECIP,), lambda x, *_: x / 2),
}


def measure(scratch: Path) -> Iterator[Figure]:
    """Fail the heaviest station of many sites, and forecast them on 1 April."""
    files = real_files("westwide")
    days = pd.read_parquet(files["station_daily"], columns=["station_id", "date", SWE, PRECIP])
    days["station_id"] = days["station_id"].astype("category")
    days["date"] = pd.to_datetime(days["date"])
    year, day = year_and_day(days["date"].to_numpy().astype("datetime64[D]"))
    job = real_job_with("westwide", issues=["04-01"], members=101, years=[YEARS[0], YEARS[-1]])

    clean = gpuens.hindcast(job)
    yield from _false_alarms(job, days, year)
    heaviest = _heaviest_stations(clean, pd.read_csv(files["stations"], index_col="station_id"))
    sites = pd.read_csv(files["sites"])
    sites[sites["site_id"].isin(heaviest.index)].to_csv(scratch / "sites.csv", index=False)
    job["data"] |= {"sites": scratch / "sites.csv", "station_daily": scratch / "days.parquet"}
    # A station fails in one of the years, so that it has a sound past.
    failing = pd.Series(np.resize(YEARS, heaviest.nunique()), heaviest.unique())
    chosen = np.flatnonzero(days["station_id"].map(failing).astype(float) == year)
    groups = [
        rows.to_numpy() for _, rows in pd.Series(chosen).groupby(days["station_id"].array[chosen])
    ]
    is_eve = (days["date"].dt.month == 3).to_numpy() & (days["date"].dt.day == 31).to_numpy()
    cases = {"site": xr.DataArray(heaviest.index), "year": xr.DataArray(failing[heaviest].array)}
    cases = {name: xr.DataArray(labels.to_numpy(), dims="case") for name, labels in cases.items()}

    def run(columns: tuple[str, ...], change: Change, **data: object) -> tuple[Floats, float]:
        """Return the medians of the failing years, and the share of stations named in time."""
        changed = {column: days[column].to_numpy(copy=True) for column in columns}
        for values in changed.values():
            for rows in groups:
                values[rows] = change(values[rows], day[rows], is_eve[rows])
        days.assign(**changed).to_parquet(scratch / "days.parquet", compression=None)
        archive = gpuens.hindcast(job | {"data": job["data"] | data})
        named = {
            flag.station
            for flag in stored_flags(archive.attrs)
            if failing.get(flag.station) == flag.year
            and (flag.found or flag.date) < f"{flag.year}-04-01"
        }
        medians = archive["volume"].sel(cases).median("member").to_numpy().ravel()
        return medians, len(named) / len(failing)

    yield Figure("stations that fail", len(failing))
    yield Figure("sites at which they are the heaviest", len(heaviest))
    absent = run((SWE, PRECIP), lambda x, *_: np.nan * x)[0]
    yield Figure("no fault: within 5%", _share_near(run((), _reset)[0], absent), "%")
    for name, (columns, change) in FAULTS.items():
        medians, caught = run(columns, change)
        unchecked = run(columns, change, skip_checks=list(RULES))[0]
        yield Figure(f"{name}: caught", 100 * caught, "%")
        yield Figure(f"{name}: within 5%", _share_near(medians, absent), "%")
        yield Figure(f"{name}: the same, with no rules", _share_near(unchecked, absent), "%")


def _share_near(medians: Floats, absent: Floats) -> float:
    return 100 * float(np.mean(abs(medians - absent) <= TOLERANCE * abs(absent)))


def _heaviest_stations(archive: xr.Dataset, stations: pd.DataFrame) -> "pd.Series[str]":
    """Give sites their heaviest station, where it is far from the others that were chosen."""
    weight = archive["station_weight"].sel(year=list(YEARS)).sum(["issue", "year", "element"])
    ids = archive["station"].isel(slot=weight.argmax("slot")).to_series()
    ids = ids[(weight.max("slot") > 0).to_numpy()].astype(str)
    chosen: list[str] = []
    for station in ids.value_counts().index:
        here, others = (
            stations.loc[names, ["latitude", "longitude"]].to_numpy(float).T
            for names in ([station], chosen)
        )
        if (distances_km(here, others) > MIN_KM_APART).all():
            chosen.append(station)
    return ids[ids.isin(chosen)]


def _false_alarms(job: dict[str, Any], days: pd.DataFrame, year: Any) -> Iterator[Figure]:
    """Count the flags on the real records. Some are true faults, so this is an upper bound."""
    checked = gpuens.check(job)
    flags, years = stored_flags(checked.attrs), checked["year"].to_numpy()
    for column, element in (SWE, "swe"), (PRECIP, "precip"):
        counts = days[column].groupby([days["station_id"], year], observed=True).count()
        station, of_year = (counts.index.get_level_values(level) for level in (0, 1))
        flagged = {(flag.station, flag.year) for flag in flags if flag.input == element}
        is_flagged, is_snotel = counts.index.isin(flagged), station.str.endswith("SNTL")
        for name, is_chosen in {
            "SNOTEL": is_snotel & of_year.isin(years),
            "SNOTEL in the extreme years": is_snotel & of_year.isin(EXTREME_YEARS),
            "other networks": ~is_snotel & of_year.isin(years),
        }.items():
            if (is_chosen := is_chosen & (counts > 0)).any():
                share = 100 * is_flagged[is_chosen].mean()
                yield Figure(f"real {element} station-years flagged, {name}", share, "%")
