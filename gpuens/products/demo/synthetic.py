"""Made-up snow and flow records of any size, for trials and benchmarks. No river here is real."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gpuens.archive.metadata import is_empty
from gpuens.archive.store import open_store
from gpuens.backends.base import Floats, Integers
from gpuens.data.calendar import first_of_month
from gpuens.data.job import RECORD_ISSUES
from gpuens.errors import InputError

WESTWIDE_SITES, WESTWIDE_STATIONS, WESTWIDE_YEARS = 437, 597, 38
LAST_YEAR = 2023
RECORDED_DAYS = 294  # 1 October to 21 July
SNOWFALL_DAYS = 182
WEATHER_PATTERNS = 12
MARKER = "SYNTHETIC.txt"

JOB = """\
title = "SYNTHETIC data: made-up stations and rivers"

[data]
sites = "sites.csv"
seasonal = "seasonal_volume.csv"
stations = "stations.csv"
station_daily = "station_daily.parquet"

[hindcast]
issues = [{issues}]
members = 1000
seed = 1
"""


def write_synthetic(
    folder: Path,
    sites: int = WESTWIDE_SITES,
    stations: int = WESTWIDE_STATIONS,
    years: int = WESTWIDE_YEARS,
    issues: Sequence[str] = RECORD_ISSUES,
) -> Path:
    """Write made-up records and a job for them, and return the job's path.

    Stations and sites cluster in mountain ranges. Each month's wetness is a sum of a few smooth
    waves across the map, so that nearby stations predict a site's runoff and distant ones do not.
    """
    if not (is_empty(open_store(folder)) or (folder / MARKER).exists()):
        raise InputError(f"{folder} already holds other files. Name a new or empty folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / MARKER).write_text("`gpuens demo --synthetic` made up all of these records.\n")
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}).") from None

    random = np.random.default_rng(0)
    water_years = np.arange(LAST_YEAR + 1 - years, LAST_YEAR + 1)
    mountain_ranges = random.uniform((35, -122), (48, -105), (max(1, stations // 20), 2))
    waves = random.normal(0, 0.25, (2, WEATHER_PATTERNS))
    weather = random.normal(0, 0.7 / np.sqrt(WEATHER_PATTERNS), (WEATHER_PATTERNS, years, 10))

    def scatter(kind: str, count: int) -> tuple[list[str], Floats]:
        """Write a table of places; return their IDs and wetness (place, year, month)."""
        names = [f"synthetic_{kind}_{number:05d}" for number in range(count)]
        places = mountain_ranges[np.arange(count) % len(mountain_ranges)] + random.normal(
            0, 0.3, (count, 2)
        )
        columns = {f"{kind}_id": names, "latitude": places[:, 0], "longitude": places[:, 1]}
        pd.DataFrame(columns).round(4).to_csv(folder / f"{kind}s.csv", index=False)
        exposure = np.cos(places @ waves + np.arange(WEATHER_PATTERNS))
        return names, np.exp(np.einsum("pw,wym->pym", exposure, weather))

    _write_station_days(folder, *scatter("station", stations), water_years, random)
    names, wetness = scatter("site", sites)
    runoff = wetness[..., :8].mean(axis=-1) ** 1.5 * random.lognormal(0, 0.12, (sites, years))
    pd.DataFrame(
        {
            "site_id": np.repeat(names, years),
            "year": np.tile(water_years, sites),
            "volume_kaf": (runoff * random.lognormal(4.5, 1.2, (sites, 1))).ravel().round(3),
        }
    ).to_csv(folder / "seasonal_volume.csv", index=False)
    job = folder / "job.toml"
    job.write_text(JOB.format(issues=", ".join(f'"{issue}"' for issue in issues)))
    return job


def _write_station_days(
    folder: Path,
    names: list[str],
    wetness: Floats,
    years: Integers,
    random: np.random.Generator,
) -> None:
    """Write daily precipitation and snow, which builds up until April and then melts."""
    day = np.arange(RECORDED_DAYS)
    # Storms come to all stations at once, or quality control would take them for spikes.
    shared = random.gamma(0.4, 0.25, (len(years), RECORDED_DAYS))
    storms = shared + random.gamma(0.4, 0.1, (len(names), *shared.shape))
    storms *= wetness[..., day // 30]
    precip = (storms * random.lognormal(0, 0.3, (len(names), 1, 1))).cumsum(axis=-1)
    snowfall = 0.7 * precip[..., np.minimum(day, SNOWFALL_DAYS)]
    swe = np.maximum(snowfall - 0.4 * np.maximum(day - SNOWFALL_DAYS, 0), 0)
    station = np.repeat(np.arange(len(names), dtype=np.int32), len(years) * RECORDED_DAYS)
    columns = {
        "station_id": pa.DictionaryArray.from_arrays(station, names),
        "date": np.tile((first_of_month(years, 0)[:, None] + day).ravel(), len(names)),
        "swe_in": swe.ravel().round(1),
        "precip_accum_in": precip.ravel().round(1),
    }
    pq.write_table(pa.table(columns), folder / "station_daily.parquet")
