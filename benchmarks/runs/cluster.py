"""20,000 sites against 2,000, on a scheduler and two workers as separate processes."""

import math
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
from distributed import Client

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import synthetic_job
from benchmarks.common.measuring import peak_megabytes
from benchmarks.processes import Processes, wait_for

WORKERS = 2


def _cpu_seconds(process: psutil.Process) -> float:
    return float(sum(process.cpu_times()[:2]))


def _measure_one(scratch: Path, sites: int) -> Iterator[Figure]:
    """Measure a run of that many sites. The first figure is its whole time."""
    job, archive = synthetic_job(scratch, sites), scratch / "cluster.zarr"
    with Processes(scratch) as processes:
        scheduler = psutil.Process(processes.scheduler().pid)
        for _ in range(WORKERS):
            processes.worker()
        with Client(processes.address) as watcher:
            watcher.wait_for_workers(WORKERS)
        started = time.perf_counter()
        run = processes.gpuens("hindcast", job, "-o", archive, "--scheduler", processes.address)
        client = psutil.Process(run.pid)
        wait_for((archive / "receipts/layout.json").exists, 3600)
        reading = time.perf_counter() - started
        before = _cpu_seconds(scheduler), _cpu_seconds(client)
        after, client_peak = before, 0.0
        while run.poll() is None:
            after = _cpu_seconds(scheduler), _cpu_seconds(client)
            client_peak = max(client_peak, peak_megabytes(run.pid))
            time.sleep(0.25)
        seconds, scheduler_peak = time.perf_counter() - started, peak_megabytes(scheduler.pid)
        if run.returncode:
            raise RuntimeError(processes.output(run))
    status, name = gpuens.status(archive), f"{sites:,} sites"
    tasks = status.sizes["task"]
    members = math.prod(gpuens.hindcast(job, archive)["volume"].shape)
    yield Figure(f"{name}, time", seconds, "s")
    yield Figure(f"{name}, time before the first task", reading, "s")
    yield Figure(f"{name}, tasks", tasks)
    yield Figure(f"{name}, members per task", 4 * members / tasks / 2**20, "MB")
    yield Figure(f"{name}, archive", status.attrs["stored_bytes"] / 2**30, "GB")
    yield Figure(f"{name}, memory per worker", float(status["peak_bytes"].max()) / 2**20, "MB")
    yield Figure(f"{name}, memory of the client", client_peak, "MB")
    yield Figure(f"{name}, memory of the scheduler", scheduler_peak, "MB")
    for role, first, last in zip(("scheduler", "client"), before, after, strict=True):
        yield Figure(f"{name}, {role}'s CPU time per task", 1e3 * (last - first) / tasks, "ms")
    for stage, spent in status["seconds"].mean("task").to_series().items():
        yield Figure(f"{name}, {stage} time per task", 1e3 * spent, "ms")
    busy = float(status["seconds"].sum()) / WORKERS / (seconds - reading)
    yield Figure(f"{name}, workers' time outside tasks", 100 * (1 - busy), "%")
    shutil.rmtree(archive)


def measure(scratch: Path) -> Iterator[Figure]:
    """Measure both runs, which needs 40 GB of disk."""
    small, large = (list(_measure_one(scratch, sites)) for sites in (2000, 20_000))
    yield from (*small, *large)
    yield Figure("ten times the sites, time", large[0].value / small[0].value, "×")
