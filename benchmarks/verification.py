"""Scoring, reporting and exporting an archive that is far larger than a worker's memory."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from distributed import LocalCluster

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import synthetic_job
from benchmarks.common.measuring import best_seconds, peak_megabytes, run_command, run_hindcast
from gpuens.products.demo import DEMO_JOB

WORKER_LIMIT_MEGABYTES = 400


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
    run_hindcast(synthetic_job(scratch, 2000), archive, "--members", 2500)
    stored = sum(file.stat().st_size for file in archive.rglob("*")) / 2**20
    yield Figure(
        "archive on disk, over a worker's limit", stored / WORKER_LIMIT_MEGABYTES, "×", at_least=10
    )
    yield from _verify_under_a_limit(archive)

    export = run_command("export", archive, "-o", scratch / "all.nc")
    yield Figure("export as NetCDF, memory", export.client_megabytes, "MB")
    report = run_command("report", archive, "-o", scratch / "report.html")
    yield Figure("report", report.seconds, "s")
    yield Figure("report, size", (scratch / "report.html").stat().st_size / 2**20, "MB")

    # From 10,000 members to 100,000, m log m grows 12.5 times and m² 100 times.
    few, many = (
        best_seconds(partial(gpuens.verify, gpuens.hindcast(DEMO_JOB, members=members)))
        for members in (10_000, 100_000)
    )
    yield Figure("verify, time for ten times the members", many / few, "×", at_most=12.5)
