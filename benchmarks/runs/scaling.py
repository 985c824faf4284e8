"""A large synthetic job: more workers, sites and members, and where its time goes."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from operator import attrgetter
from pathlib import Path
from typing import Any
from unittest.mock import patch

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import synthetic_job
from benchmarks.common.measuring import Run, one_core, run_hindcast
from gpuens.archive.store import DiskStore
from gpuens.backends.cpu import CpuBackend
from gpuens.runs import cluster, runner, tasks

# The functions that are timed for each stage, by the module or class in which a run looks them up.
STAGES = {
    "reading and screening": (runner, ["read_records"]),
    "fit and selection kernel": (CpuBackend, ["select_models"]),
    "bootstrap kernels": (CpuBackend, ["launch", "mixture_cdf", "draw"]),
    "station index and sum kernels": (CpuBackend, ["station_index", "ordered_product"]),
    "compression": (tasks, ["encode_block"]),
    "writing": (DiskStore, ["write_changed"]),
}


def _stages(job: Path, output: Path) -> Iterator[Figure]:
    """Time the stages of a run in this process and on one core, so that their times add up."""
    spent = dict.fromkeys(STAGES, 0.0)

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments, **keywords)
            spent[stage] += time.perf_counter() - started
            return result

        return wrapper

    with ExitStack() as patches, one_core():
        patches.enter_context(patch.object(cluster, "MIN_TASKS_FOR_A_CLUSTER", 10**9))
        for stage, (owner, names) in STAGES.items():
            for name in names:
                patches.enter_context(patch.object(owner, name, timed(stage, getattr(owner, name))))
        started = time.perf_counter()
        gpuens.hindcast(job, output, backend="cpu")
        total = time.perf_counter() - started
    for stage in STAGES:
        yield Figure(f"time in {stage}", 100 * spent[stage] / total, "%")
    yield Figure("time in NumPy steps and all else", 100 * (1 - sum(spent.values()) / total), "%")
    useful = sum(spent.values()) - spent["reading and screening"]
    yield Figure("time in kernels, compression and writing", 100 * useful / total, "%", at_least=70)


def measure(scratch: Path) -> Iterator[Figure]:
    large, small = synthetic_job(scratch, 2000), synthetic_job(scratch, 200)

    def run(job: Path, workers: int, members: int = 1000) -> Run:
        options = "--backend", "cpu", "--workers", workers, "--members", members
        return run_hindcast(job, scratch / "scaling.zarr", *options)

    # Taken in turn, so that a slow spell of the machine does not fall on one side alone.
    rounds = [
        [run(large, 1), run(large, 2), run(small, 2), run(small, 2, 10_000)] for _ in range(3)
    ]
    one_worker, two_workers, base, more_members = (
        min(runs, key=attrgetter("seconds")) for runs in zip(*rounds, strict=True)
    )
    yield Figure("2,000 sites, 2 workers", two_workers.seconds, "s")
    yield Figure(
        "2,000 sites, 2 workers against 1",
        one_worker.seconds / two_workers.seconds,
        "×",
        at_least=1.7,
    )
    yield Figure("200 sites, memory per worker", base.worker_megabytes, "MB", at_most=2048)
    for name, larger in (("sites", two_workers), ("members", more_members)):
        yield Figure(f"ten times the {name}, time", larger.seconds / base.seconds, "×", at_most=11)
        memory = larger.worker_megabytes
        yield Figure(f"ten times the {name}, memory per worker", memory, "MB", at_most=2048)
    yield from _stages(large, scratch / "stages.zarr")
