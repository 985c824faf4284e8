"""The default method with series and a region: its skill, and its calibration."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import real_data, real_job_with
from benchmarks.models.scoring import MIN_SCORED_YEARS, hindcast, loss_by_site, protocol
from gpuens.data.distances import distances_km
from gpuens.data.sites import positions_of

SITES_IN_A_SUM = 5


def _coverage(name: str, value: float) -> Figure:
    return Figure(name, value, at_least=0.76, at_most=0.84)


def _loss(run: xr.Dataset) -> float:
    return float(gpuens.verify(run)["quantile_loss"].sel(issue="all"))


def _by_month(run: xr.Dataset, score: str) -> dict[str, float]:
    """Average a score over each month's issue dates, weighted by their numbers of forecasts."""
    by_issue = gpuens.verify(run).drop_sel(issue="all")
    month = by_issue["issue"].str.slice(0, 2).rename("month")
    total, count = by_issue[score] * by_issue["forecasts"], by_issue["forecasts"]
    return dict((total.groupby(month).sum() / count.groupby(month).sum()).to_series())


def _calibration(name: str, run: xr.Dataset) -> Iterator[Figure]:
    """Measure the 80% band's coverage in each month, without the fallbacks to climatology."""
    no_fallbacks = run.assign(volume=run["volume"].where(run["status"] == 0))
    for month, coverage in _by_month(no_fallbacks, "coverage").items():
        yield _coverage(f"{name}, {run.attrs['validation']}, coverage, {month}", coverage)


def _sums(run: xr.Dataset) -> Iterator[Figure]:
    """Measure the coverage of sums of five sites: each with its neighbours, and five at random."""
    run = run.isel(site=(run["observed"].count("year") >= MIN_SCORED_YEARS).to_numpy())
    km = distances_km(positions_of(run), positions_of(run))
    members, observed = run["volume"].to_numpy(), run["observed"].to_numpy()
    orders = {"neighbours": km, "at random": np.random.default_rng(0).random(km.shape)}
    for name, order in orders.items():
        held = []
        for group in np.argsort(order, axis=1)[:, :SITES_IN_A_SUM]:
            total = observed[group].sum(axis=0)
            rank = (members[group].sum(axis=0) < total[:, None]).mean(axis=-1)[:, ~np.isnan(total)]
            held.append((rank >= 0.1) & (rank <= 0.9))
        yield _coverage(f"coverage of sums of five, {name}", float(np.hstack(held).mean()))


def _beyond_the_contest() -> Iterator[Figure]:
    """Add the inputs that the contest did not offer: first one, and then both."""
    job, data = real_job_with("rodeo_contest", members=200), real_data()
    files = job["data"]
    files["monthly"] = [files["monthly"], data / "rodeo" / "california_monthly_volume.csv"]
    yield Figure("with California's monthly flow", _loss(gpuens.hindcast(job)), "kaf")
    files["stations"] = data / "snow" / "all_stations.csv"
    files["station_daily"] = [files["station_daily"], data / "snow" / "more_daily.parquet"]
    yield Figure("and with all stations, Canada's too", _loss(gpuens.hindcast(job)), "kaf")


def measure(scratch: Path) -> Iterator[Figure]:
    for validation in ("loo", "retroactive"):
        has_target = validation == "loo"
        for name, limit in (("rodeo_contest", 79.0), ("rodeo", 81.4)):
            run = hindcast(name, validation=validation)
            label = f"{name}, {validation}, quantile loss"
            yield Figure(label, _loss(run), "kaf", at_most=limit if has_target else None)
            if has_target:
                for month, loss in _by_month(run, "quantile_loss").items():
                    yield Figure(f"{label}, {month}", loss, "kaf")
            yield from _calibration(name, run)

        reference = loss_by_site(hindcast("westwide", method="climatology", validation=validation))
        for name, limit in (("westwide", 0.247), ("westwide_full", 0.277)):
            run = hindcast(name, validation=validation)
            skill = float((1 - loss_by_site(run) / reference).mean())
            label = f"{name}, {validation}, mean skill"
            yield Figure(label, skill, at_least=limit if has_target else None)
            yield from _calibration(name, run)
        if has_target:
            yield from _sums(run)

    matched = protocol("rodeo_contest")["matched_crpss"].mean("issue")
    for against, crpss in matched.to_series().items():
        target = 0.275 if against == "NRCS" else None
        yield Figure(f"protocol CRPSS on the sites of: {against}", crpss, at_least=target)
    yield from _beyond_the_contest()
