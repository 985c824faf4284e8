"""The skill and calibration of every method on the real records."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import real_data, real_job_with

# The first is the reference for skill, and the last is the default, which alone has targets.
METHODS = ("climatology", "knn", "multimodel", "ols", "pcr", "zscore", "blend")
FIRST_OF_MONTHS = ["01-01", "02-01", "03-01", "04-01"]
M4_COLUMNS = {"deschutes": "ObsFlow_kaf", "gila": "ObsMarMayFlow_kaf"}
WESTWIDE_TARGETS = (0.14, 0.26, 0.34, 0.44)


def _hindcast(name: str, **settings: Any) -> xr.Dataset:
    return gpuens.hindcast(real_job_with(name, **settings))


def _by_month(run: xr.Dataset, score: str) -> dict[str, float]:
    """Average a score over each month's issue dates, weighted by their numbers of forecasts."""
    by_issue = gpuens.verify(run).drop_sel(issue="all")
    month = by_issue["issue"].str.slice(0, 2).rename("month")
    total, count = by_issue[score] * by_issue["forecasts"], by_issue["forecasts"]
    return dict((total.groupby(month).sum() / count.groupby(month).sum()).to_series())


def _protocol_crpss(run: xr.Dataset) -> np.ndarray:
    return gpuens.verify_protocol(run)["crpss"][0].to_numpy()


def _rank_histograms(name: str, run: xr.Dataset) -> Iterator[Figure]:
    """Count ranks in fifths, for forecasts above and below their site's and date's median one."""
    is_scored = (run["status"] == 0) & run["observed"].notnull()
    fifth = ((run["volume"] < run["observed"]).mean("member") * 5).clip(max=4).astype(int)
    wet = run["point"] > run["point"].median("year")
    for half, chosen in (("dry", ~wet), ("wet", wet)):
        fifths = fifth.values[(is_scored & chosen).values]
        shares = np.bincount(fifths) / len(fifths)
        for number, share in enumerate(shares, 1):
            yield Figure(
                f"blend, {name}, {half} forecasts, share of ranks in fifth {number}", share
            )


def _calibration(name: str, leave_one_out: xr.Dataset) -> Iterator[Figure]:
    """Measure the 80% band's monthly coverage under both fold schemes, and the ranks."""
    for validation, run in (
        ("loo", leave_one_out),
        ("retro", _hindcast(name, validation="retroactive")),
    ):
        no_fallbacks = run.assign(volume=run["volume"].where(run["status"] == 0))
        for month, coverage in _by_month(no_fallbacks, "coverage").items():
            yield Figure(
                f"blend, {name}, {validation}, coverage, {month}",
                coverage,
                at_least=0.76,
                at_most=0.84,
            )
    yield from _rank_histograms(name, leave_one_out)


def measure(scratch: Path) -> Iterator[Figure]:
    sites = pd.read_csv(real_data() / "westwide" / "sites.csv", index_col="site_id")
    near = sites.index[sites["nearest_station_km"] <= 50].tolist()
    rmse: dict[tuple[str, str], float] = {}
    for method in METHODS:
        is_default = method == "blend"
        rodeo = _hindcast("rodeo", method=method)
        overall = gpuens.verify(rodeo).sel(issue="all")
        loss = float(overall["quantile_loss"])
        yield Figure(
            f"{method}, Rodeo quantile loss", loss, "kaf", at_most=84 if is_default else None
        )
        yield Figure(f"{method}, Rodeo coverage", float(overall["coverage"]))

        crpss = _protocol_crpss(
            _hindcast("rodeo", method=method, issues=FIRST_OF_MONTHS, train_years=[1990, 2023])
        )
        yield Figure(
            f"{method}, protocol CRPSS", crpss.mean(), at_least=0.295 if is_default else None
        )

        west = _hindcast("westwide", method=method)
        observed = west["observed"].sel(site=near)
        scored = observed["site"][observed.count("year") >= 25].to_numpy()
        by_site = gpuens.verify(west, by=["site", "issue"], sites=scored)
        west_loss = by_site["quantile_loss"].drop_sel(site="all", issue="all")
        if method == "climatology":
            reference = west_loss
            yield Figure("westwide sites scored", len(west_loss))
        skill = (1 - west_loss / reference).median("site").values
        for issue, value, target in zip(FIRST_OF_MONTHS, skill, WESTWIDE_TARGETS, strict=True):
            yield Figure(
                f"{method}, westwide skill, {issue}", value, at_least=target if is_default else None
            )

        for river, column in M4_COLUMNS.items():
            table = gpuens.hindcast(
                real_data() / "m4" / f"{river}.txt", target=column, method=method
            )
            error = table["point"] - table["observed"]
            rmse[method, river] = float(np.sqrt((error**2).mean()))
            target_rmse = min(rmse["pcr", river], rmse["zscore", river]) if is_default else None
            yield Figure(
                f"{method}, M4 {river} RMSE", rmse[method, river], "kaf", at_most=target_rmse
            )

    # The loop has left the runs of its last method, blend.
    for month, loss in _by_month(rodeo, "quantile_loss").items():
        yield Figure(f"blend, Rodeo quantile loss, {month}", loss, "kaf")
    for issue, value in zip(FIRST_OF_MONTHS, crpss, strict=True):
        yield Figure(f"blend, protocol CRPSS, {issue}", value)
    yield Figure("blend, protocol CRPSS, training from 1983", _protocol_crpss(rodeo).mean())
    yield from _calibration("rodeo", rodeo)
    yield from _calibration("westwide", west)
