"""Small made-up records of every kind, which a test can change before it runs them."""

from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuens

AMERICAN_FORK = Path(gpuens.__file__).parent / "products" / "demo" / "american_fork.csv"
AMERICAN_FORK_JOB = AMERICAN_FORK.with_suffix(".toml")
METHODS = ["blend", "knn", "multimodel", "zscore", "pcr", "ols", "climatology"]
TABLE_METHODS = ["portland", "salt_lake_city", "kansas_city", "fear"]
VALIDATIONS = ["loo", "drop10", "retroactive"]
SITES = ["09361500", "beta", "gamma"]
NEIGHBOURS = ["east", "north", "south", "west"]
YEARS = range(1996, 2021)


def each_method_and_validation(methods):
    """Parametrize a test. The quick cases are each method under loo, and blend under each."""
    cases = [
        pytest.param(*case, marks=() if {"blend", "loo"} & set(case) else pytest.mark.slow)
        for case in product(methods, VALIDATIONS)
    ]
    return pytest.mark.parametrize(("method", "validation"), cases)


def water_years(dates):
    return dates.dt.year + (dates.dt.month >= 10)


def _tables(sites, seed=None):
    """Make the records of some sites. Those with another `seed` share only the years' wetness."""
    random = np.random.default_rng(7)
    wetness = pd.Series(random.lognormal(0, 0.35, len(YEARS)), YEARS)
    random = random if seed is None else np.random.default_rng(seed)
    dates = pd.Series(pd.date_range(f"{YEARS[0] - 1}-10-01", f"{YEARS[-1]}-09-30"))
    year = water_years(dates)
    day = dates.groupby(year).cumcount()

    def noisy_wetness(noise):
        return (wetness * random.lognormal(0, noise, len(YEARS)))[year].to_numpy()

    snow, flow = [], []
    for number in range(5):
        precip = (random.gamma(0.5, 0.3, len(dates)) * noisy_wetness(0.1)).round(1)
        precip = pd.Series(precip).groupby(year).cumsum()
        snowfall = precip.where(day <= 185).groupby(year).ffill()
        swe = (0.8 * snowfall - 0.3 * (day - 185).clip(lower=0)).clip(lower=0)
        columns = {"date": dates, "swe_in": swe.round(1), "precip_accum_in": precip.round(1)}
        snow.append(pd.DataFrame({"station_id": f"S{number}", **columns})[year >= 1996 + number])
    for site in sites:
        melt = 60 + 900 * np.exp(-(((day - 240) / 35) ** 2)) * noisy_wetness(0.12)
        cfs = (melt * noisy_wetness(0.2) ** 0.3 * random.lognormal(0, 0.1, len(dates))).round(1)
        flow.append(pd.DataFrame({"site_id": site, "date": dates, "flow_cfs": cfs}))
    flow = pd.concat(flow, ignore_index=True)
    keys = [flow.site_id, flow.date.dt.year.rename("year"), flow.date.dt.month.rename("month")]
    monthly = (
        (flow.flow_cfs.groupby(keys).sum() * 0.002).round(3).rename("volume_kaf").reset_index()
    )
    in_season = monthly[monthly.month.between(4, 7)]
    latitude = (40 + 0.2 * np.arange(len(sites))).round(1)
    return {
        "sites": pd.DataFrame({"site_id": sites, "latitude": latitude, "longitude": -110.0}),
        "seasonal": in_season.groupby(["site_id", "year"]).volume_kaf.sum().round(3).reset_index(),
        "monthly": monthly,
        "daily_flow": flow,
        "stations": pd.DataFrame(
            {
                "station_id": [f"S{number}" for number in range(5)],
                "latitude": [39.3, 40.0, 40.1, 40.6, 41.2],
                "longitude": -110.1,
            }
        ),
        "station_daily": pd.concat(snow, ignore_index=True),
    }


TABLES = _tables(SITES)


class Basin:
    def __init__(self, folder):
        self.folder = folder
        self.tables = {role: table.copy() for role, table in TABLES.items()}
        self.data = {}
        self.region, self.series = {}, {}  # tables, by role and by name
        self.settings = {"issues": ["02-01", "05-08"], "members": 40, "repeats": 12, "seed": 3}

    def job(self, **settings):
        job = {"data": self._save(self.tables) | self.data, "hindcast": self.settings | settings}
        if self.region:
            job["region"] = self._save(self.region, "region_")
        for name, file in self._save(self.series, "series_").items():
            job.setdefault("series", {})[name] = {"file": file, "column": name, "lag_days": 1}
        return job

    def _save(self, tables, prefix=""):
        self.folder.mkdir(exist_ok=True)
        files = {}
        for role, table in tables.items():
            if len(table) > 5000:
                files[role] = self.folder / f"{prefix}{role}.parquet"
                table.to_parquet(files[role])
            else:
                files[role] = self.folder / f"{prefix}{role}.csv"
                table.to_csv(files[role], index=False)
        return files

    def run(self, output=None, *, settings=None, **options):
        return gpuens.hindcast(self.job(**settings or {}), output, **options)


@cache
def _neighbours():
    return _tables(NEIGHBOURS, seed=8)


def with_region(basin, roles=("seasonal", "daily_flow")):
    """Give the basin a [region] of four other sites, 40 km to its east."""
    basin.region = {role: _neighbours()[role].copy() for role in ("sites", *roles)}
    basin.region["sites"]["longitude"] += 0.5
    return basin


def with_series(basin):
    """Give the basin two weekly series that foretell its outcomes, one of them only from 2008."""
    random, seasonal = np.random.default_rng(9), TABLES["seasonal"]
    weeks = pd.DataFrame({"date": pd.date_range(f"{YEARS[0] - 1}-10-01", "2020-09-30", freq="7D")})
    rows = weeks.assign(year=water_years(weeks.date)).merge(seasonal)
    for name, first_year, noise in (("soil", YEARS[0], 0.3), ("outlook", 2008, 0.02)):
        values = (rows.volume_kaf * random.lognormal(0, noise, len(rows))).round(2)
        table = rows[["site_id", "date"]].assign(**{name: values})
        basin.series[name] = table[rows.year >= first_year].copy()
    return basin


def with_own_gauge(basin):
    """Make each site's outcome the flow at its own gauge, with no other record of flow."""
    del basin.tables["seasonal"], basin.tables["monthly"]
    return basin


NETWORK = """
[reservoirs.upper]
inflow = "beta"
downstream = "lower"
elevation = [0, 50, 100]
storage = [0, 50, 200]
evaporation = 0.2
guide = 60
min_release = 2
max_release = 25
initial_elevation = 40

[reservoirs.lower]
inflow = "dam"
elevation = [0, 100]
storage = [100, 900]
bank_storage = 0.1
tiers = [{ above = 0, release = 20 }, { above = 50, release = 40 }]
record = "lower.csv"
"""


def river_job(basin):
    """Make the three sites one river with two reservoirs. Call the result for a job of traces."""
    del basin.tables["seasonal"], basin.tables["daily_flow"]
    basin.tables["sites"]["downstream"] = ["gamma", "gamma", None]
    basin.settings = {"years": [2005, 2007], "members": 60}

    def job(**settings):
        made = basin.job()
        natural = basin.tables["monthly"].groupby(["year", "month"]).volume_kaf.sum()
        if not (basin.folder / "dam.csv").exists():
            (0.9 * natural - 1).to_csv(basin.folder / "dam.csv")
            storage = pd.Series(
                500 + 10 * np.sin(range(len(natural))), natural.index, name="storage_kaf"
            )
            storage.to_csv(basin.folder / "lower.csv")
            (basin.folder / "network.toml").write_text(NETWORK)
        gauges = {"dam": {"site": SITES[2], "file": basin.folder / "dam.csv"}}
        return made | {
            "traces": {"unregulated": gauges, "reservoirs": basin.folder / "network.toml"}
            | settings
        }

    return job


AWKWARD_IDS = {"beta": "=1+1", "gamma": "<script>alert(1)</script>"}
AWKWARD_NAMES = ['Río "Grande", & <b>', "@SUM(A1)", "</script><img src=x onerror=alert(1)>"]


def with_awkward_names(basin):
    for table in basin.tables.values():
        if "site_id" in table:
            table["site_id"] = table["site_id"].replace(AWKWARD_IDS)
    basin.tables["sites"]["name"] = AWKWARD_NAMES
    return basin


def assert_same_bits(first, second):
    assert np.isfinite(first).any()
    np.testing.assert_array_equal(first, second)
