"""A large synthetic job: more workers, sites and members, and where its time goes."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from operator import attrgetter
from pathlib import Path
from typing import Any
from unittest.mock import patch

import gpuens
from benchmarks.measuring import Figure, Run, one_core, run_hindcast
from gpuens.archive.store import DiskStore
from gpuens.backends.cpu import CpuBackend
from gpuens.products.demo.synthetic import write_synthetic
from gpuens.runs import cluster, runner, tasks

ISSUES = [f"0{month}-01" for month in range(1, 8)]
STAGES = {
    "reading and screening": (runner, ["read_records"]),
    "fit and selection kernel": (CpuBackend, ["select_models"]),
    "bootstrap kernels": (CpuBackend, ["draw", "neighbour_weights"]),
    "station index and sum kernels": (CpuBackend, ["station_index", "ordered_product"]),
    "compression": (tasks, ["encode_block", "checksums"]),
    "writing": (DiskStore, ["write_changed"]),
}


def synthetic_job(scratch: Path, sites: int) -> Path:
    folder = scratch / f"{sites}_sites"
    if not folder.exists():
        write_synthetic(folder, sites, years=40, issues=ISSUES)
    return folder / "job.toml"


def _stages(job: Path, output: Path) -> Iterator[Figure]:
    """In this process on one core, so that the stages' times add up."""
    spent: Counter[str] = Counter()

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments, **keywords)
            spent[stage] += time.perf_counter() - started  # type: ignore[assignment]
            return result

        return wrapper

    with ExitStack() as patches, one_core():
        patches.enter_context(patch.object(cluster, "FEWEST_TASKS_FOR_A_CLUSTER", 10**9))
        for stage, (owner, names) in STAGES.items():
            for name in names:
                patches.enter_context(patch.object(owner, name, timed(stage, getattr(owner, name))))
        started = time.perf_counter()
        gpuens.hindcast(job, output, backend="cpu")
        whole = time.perf_counter() - started
    for stage in STAGES:
        yield Figure(f"time in {stage}", 100 * spent[stage] / whole, "%")
    yield Figure("time in NumPy steps and all else", 100 * (1 - spent.total() / whole), "%")
    useful = spent.total() - spent["reading and screening"]
    yield Figure("time in kernels, compression and writing", 100 * useful / whole, "%", 70)


def measure(scratch: Path) -> Iterator[Figure]:
    large, small = synthetic_job(scratch, 2000), synthetic_job(scratch, 200)

    def run(job: Path, workers: int, members: int = 1000) -> Run:
        options = "--backend", "cpu", "--workers", workers, "--members", members
        return run_hindcast(job, scratch / "scaling.zarr", *options)

    # Taken in turn, so that a slow spell of the machine does not fall on one side alone.
    rounds = [
        [run(large, 1), run(large, 2), run(small, 2), run(small, 2, 10_000)] for _ in range(3)
    ]
    one, two, base, more = (
        min(runs, key=attrgetter("seconds")) for runs in zip(*rounds, strict=True)
    )
    yield Figure("2,000 sites, 2 workers", two.seconds, "s")
    yield Figure("2,000 sites, 2 workers against 1", one.seconds / two.seconds, "×", 1.7)
    yield Figure("200 sites, memory a worker", base.worker_megabytes, "MB", most=2048)
    for name, larger in (("sites", two), ("members", more)):
        yield Figure(f"ten times the {name}, time", larger.seconds / base.seconds, "×", most=11)
        memory = larger.worker_megabytes
        yield Figure(f"ten times the {name}, memory a worker", memory, "MB", most=2048)
    yield from _stages(large, scratch / "stages.zarr")
