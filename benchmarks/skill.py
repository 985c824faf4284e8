"""The skill and calibration of every method on the real records."""

import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import gpuens
from benchmarks.measuring import Figure, real_data, real_job

METHODS = ("climatology", "knn", "multimodel", "ols", "pcr", "zscore", "blend")
LEVELS = xr.DataArray([0.1, 0.5, 0.9], dims="quantile")
FIRSTS = ["01-01", "02-01", "03-01", "04-01"]
M4_TARGETS = {"deschutes": "ObsFlow_kaf", "gila": "ObsMarMayFlow_kaf"}
WESTWIDE_TARGETS = (0.14, 0.26, 0.34, 0.44)


def _run(name: str, **settings: Any) -> xr.Dataset:
    path = real_job(name)
    job = tomllib.loads(path.read_text())
    files = {role: path.parent / file for role, file in job["data"].items()}
    archive = gpuens.hindcast({"data": files, "hindcast": job["hindcast"] | settings})
    quantiles = np.moveaxis(np.quantile(archive["volume"].values, LEVELS, axis=-1), 0, -1)
    return archive.assign(quantiles=(("site", "issue", "year", "quantile"), quantiles))


def _loss(run: xr.Dataset) -> xr.DataArray:
    error = run["observed"] - run["quantiles"]
    return 2 * (error * (LEVELS - (error < 0))).mean("quantile", skipna=False)


def _covered(run: xr.Dataset) -> xr.DataArray:
    low, high = run["quantiles"][..., 0], run["quantiles"][..., 2]
    return ((low <= run["observed"]) & (run["observed"] <= high)).where(_loss(run).notnull())


def _by_month(values: xr.DataArray) -> dict[str, float]:
    month = values["issue"].str.slice(0, 2).rename("month")
    return dict(values.groupby(month).mean(...).to_series())


def _protocol_crpss(run: xr.Dataset) -> np.ndarray:
    """Three quantiles as an ensemble, against those of 1994-2023 less the year; median of sites."""

    def crps(members: xr.DataArray) -> xr.DataArray:
        spread = abs(members - members.rename(quantile="other")).mean(["quantile", "other"])
        return (abs(members - run["observed"]).mean("quantile") - spread / 2).mean("year")

    normal = run["record"].sel(record_year=slice(1994, 2023))
    others = normal.where(normal["record_year"] != run["year"])
    climate = others.quantile(LEVELS.values, "record_year").drop_vars("quantile")
    return (1 - crps(run["quantiles"]) / crps(climate)).median("site").to_numpy()


def _rank_histograms(name: str, run: xr.Dataset) -> Iterator[Figure]:
    """Fifths, for the forecasts above and below their site's and issue date's usual one."""
    made = (run["status"] == 0) & run["observed"].notnull()
    fifth = np.minimum((run["volume"] < run["observed"]).mean("member") * 5, 4).astype(int)
    wet = run["point"] > run["point"].median("year")
    for half, chosen in (("dry", ~wet), ("wet", wet)):
        shares = np.bincount(fifth.values[(made & chosen).values]) / int((made & chosen).sum())
        for number, share in enumerate(shares, 1):
            yield Figure(
                f"blend, {name}, {half} forecasts, share of ranks in fifth {number}", share
            )


def _calibration(name: str, leave_one_out: xr.Dataset) -> Iterator[Figure]:
    for validation, run in (
        ("loo", leave_one_out),
        ("retro", _run(name, validation="retroactive")),
    ):
        for month, coverage in _by_month(_covered(run).where(run["status"] == 0)).items():
            yield Figure(
                f"blend, {name}, {validation}, coverage, {month}", coverage, "", 0.76, 0.84
            )
    yield from _rank_histograms(name, leave_one_out)


def measure(scratch: Path) -> Iterator[Figure]:
    sites = pd.read_csv(real_data() / "westwide" / "sites.csv", index_col="site_id")
    near = sites.index[sites["nearest_station_km"] <= 50].tolist()
    rmse: dict[tuple[str, str], float] = {}
    for method in METHODS:
        default = method == "blend"
        rodeo = _run("rodeo", method=method)
        loss = float(_loss(rodeo).mean())
        yield Figure(f"{method}, Rodeo quantile loss", loss, "kaf", most=84 if default else None)
        yield Figure(f"{method}, Rodeo coverage", float(_covered(rodeo).mean()))

        crpss = _protocol_crpss(
            _run("rodeo", method=method, issues=FIRSTS, train_years=[1990, 2023])
        )
        yield Figure(f"{method}, protocol CRPSS", crpss.mean(), least=0.295 if default else None)

        west = _run("westwide", method=method)
        scored = west.sel(site=near)
        west_loss = _loss(scored).mean("year")[scored["observed"].count("year") >= 25]
        if method == "climatology":
            reference = west_loss
            yield Figure("westwide sites scored", len(west_loss))
        skill = (1 - west_loss / reference).median("site").values
        for issue, value, least in zip(FIRSTS, skill, WESTWIDE_TARGETS, strict=True):
            yield Figure(
                f"{method}, westwide skill, {issue}", value, least=least if default else None
            )

        for river, target in M4_TARGETS.items():
            table = gpuens.hindcast(
                real_data() / "m4" / f"{river}.txt", target=target, method=method
            )
            error = table["point"] - table["observed"]
            rmse[method, river] = float(np.sqrt((error**2).mean()))
            rivals = min(rmse["pcr", river], rmse["zscore", river]) if default else None
            yield Figure(f"{method}, M4 {river} RMSE", rmse[method, river], "kaf", most=rivals)

    for month, loss in _by_month(_loss(rodeo)).items():
        yield Figure(f"blend, Rodeo quantile loss, {month}", loss, "kaf")
    for issue, value in zip(FIRSTS, crpss, strict=True):
        yield Figure(f"blend, protocol CRPSS, {issue}", value)
    yield Figure(
        "blend, protocol CRPSS, training from 1983", _protocol_crpss(rodeo.sel(issue=FIRSTS)).mean()
    )
    yield from _calibration("rodeo", rodeo)
    yield from _calibration("westwide", west)
