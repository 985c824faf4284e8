"""The speed of scoring beside other libraries', and its memory on an archive that would not fit."""

import logging
import math
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scoringrules
import xarray as xr
from distributed import LocalCluster

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import real_job, synthetic_job
from benchmarks.common.measuring import (
    UnavailableError,
    best_seconds,
    one_core,
    peak_megabytes,
    run_command,
    run_hindcast,
)
from gpuens.backends.base import Floats
from gpuens.verification.distributions import crps

ROUNDS = 3
SITES_AT_ONCE = 8  # so that each library's temporary arrays stay small
WORKER_LIMIT_MEGABYTES = 400

Crps = Callable[[np.ndarray, Floats], Floats]  # of (case, member) values and their observations


def _sort_and_dot(members: np.ndarray, observed: Floats) -> Floats:
    """Compute the CRPS with little but a sort, in the members' own single precision."""
    count, errors = members.shape[1], np.sort(members)
    errors -= observed.astype(errors.dtype)[:, None]
    spread = np.einsum("cm,m->c", errors, np.arange(1 - count, count, 2, dtype=errors.dtype))
    return np.asarray(np.abs(errors, out=errors).mean(axis=1) - spread / count**2)


def _scoringrules(members: np.ndarray, observed: Floats) -> Floats:
    return np.asarray(
        scoringrules.crps_ensemble(observed, members, estimator="qd", backend="numba")
    )


def _xskillscore(members: np.ndarray, observed: Floats) -> Floats:
    import xskillscore

    forecasts = xr.DataArray(members, dims=("case", "member"))
    return np.asarray(
        xskillscore.crps_ensemble(xr.DataArray(observed, dims="case"), forecasts, dim=[])
    )


def _speeds(archive: xr.Dataset) -> Iterator[Figure]:
    """Time each way to the mean CRPS of the same members, in turn, and check that they agree."""
    observed = (
        archive["observed"].broadcast_like(archive["point"]).transpose(*archive["point"].dims)
    )
    parts = []
    for first in range(0, archive.sizes["site"], SITES_AT_ONCE):
        sites = slice(first, first + SITES_AT_ONCE)
        members, outcomes = archive["volume"].values[sites], observed.values[sites]
        is_case = ~np.isnan(members[..., 0] + outcomes)
        parts.append((members[is_case], outcomes[is_case]))

    def mean_of(score: Crps) -> Callable[[], float]:
        return lambda: float(np.concatenate([score(*part) for part in parts]).mean())

    ways = {
        "gpuens.verify": lambda: float(gpuens.verify(archive, workers=1)["crps"][-1]),
        "gpuens's CRPS": mean_of(lambda members, outcomes: crps(np.sort(members), outcomes)[0]),
        "scoringrules": mean_of(_scoringrules),
        "xskillscore": mean_of(_xskillscore),
        "a sort and dot product": mean_of(_sort_and_dot),
    }
    cases = sum(len(outcomes) for _, outcomes in parts)
    means = {name: way() for name, way in ways.items()}  # this also lets Numba compile
    if not math.isclose(min(means.values()), max(means.values()), rel_tol=1e-5):
        raise RuntimeError(f"The mean CRPS differs: {means}")
    seconds = dict.fromkeys(ways, math.inf)
    for _ in range(ROUNDS):
        seconds = {name: min(seconds[name], best_seconds(way, 1)) for name, way in ways.items()}
    for name in ways:
        yield Figure(f"{name}, for each forecast", 1e6 * seconds[name] / cases, "µs")
    for name in ("scoringrules", "xskillscore"):
        yield Figure(f"CRPS against {name}", seconds[name] / seconds["gpuens's CRPS"], "×")


def _verify_under_a_limit(archive: Path) -> Iterator[Figure]:
    """Score an archive on workers with little memory. Dask replaces any that exceeds it."""
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=WORKER_LIMIT_MEGABYTES << 20,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.ERROR,
    ) as cluster:
        before = [nanny.pid for nanny in cluster.workers.values()]
        run = run_command("verify", archive, "--scheduler", cluster.scheduler_address)
        after = [nanny.pid for nanny in cluster.workers.values()]
        peak = max(map(peak_megabytes, after))
    yield Figure("verify, 2 workers", run.seconds, "s")
    yield Figure("verify, workers replaced", len(set(before) - set(after)), at_most=0)
    yield Figure("verify, memory per worker", peak, "MB", at_most=WORKER_LIMIT_MEGABYTES)
    yield Figure("verify, memory of the client", run.client_megabytes, "MB")


def measure(scratch: Path) -> Iterator[Figure]:
    archive = scratch / "verification.zarr"
    run_hindcast(synthetic_job(scratch, 2000), archive)
    stored = sum(file.stat().st_size for file in archive.rglob("*")) / 2**20
    yield Figure(
        "archive on disk, over a worker's limit", stored / WORKER_LIMIT_MEGABYTES, "×", at_least=5
    )
    yield from _verify_under_a_limit(archive)

    export = run_command("export", archive, "-o", scratch / "all.nc")
    yield Figure("export as NetCDF, memory", export.client_megabytes, "MB")
    report = run_command("report", archive, "-o", scratch / "report.html")
    yield Figure("report", report.seconds, "s")
    yield Figure("report, memory", report.client_megabytes, "MB")
    yield Figure("report, size", (scratch / "report.html").stat().st_size / 2**20, "MB")

    if not find_spec("numba"):
        raise UnavailableError("the other libraries need Numba to be fast (pip install numba)")
    westwide = gpuens.hindcast(real_job("westwide"))
    with one_core():
        yield from _speeds(westwide)
