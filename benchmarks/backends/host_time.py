"""The host's CPU time for a large task on the cuda back end, beside a plain write of its bytes.

Real CuPy runs on the tests' emulated device, which is told to skip the kernels. So this needs no
GPU, and says nothing of one's speed.
"""

import statistics
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.common.figures import Figure
from benchmarks.common.jobs import DAILY_ISSUES, real_files, real_job_with
from benchmarks.common.measuring import UnavailableError, plain_write_seconds
from gpuens.archive.lock import locked
from gpuens.archive.store import DiskStore
from gpuens.data.load import read_records
from gpuens.models import batch
from gpuens.models.variables import Status
from gpuens.runs.hindcast import plan_hindcast
from gpuens.runs.runner import job_and_method
from gpuens.runs.tasks import Plan, run_task
from tests.backends.cupy_on_cpu.emulator import EmulatedGpu, why_unavailable

SITES = 64  # enough for tasks as large as those of the whole job
TASKS = 9


@cache
def large_plan(scratch: Path) -> Plan:
    """Plan `westwide_full` for its first sites, with daily issue dates from January to July."""
    job = real_job_with("westwide_full", issues=DAILY_ISSUES)
    job["data"]["sites"] = scratch / "first_sites.csv"
    lines = real_files("westwide")["sites"].read_text().splitlines(keepends=True)
    job["data"]["sites"].write_text("".join(lines[: 1 + SITES]))
    spec, method = job_and_method(job, None, {}, {})
    return plan_hindcast(spec, read_records(spec), method, None).for_gpus()


def time_tasks(scratch: Path) -> list[tuple[int, float, float]]:
    """Return each task's bytes, its CPU seconds, and those of a plain write that follows it."""
    plan, store, trials = large_plan(scratch), DiskStore(scratch / "host_time.zarr"), []
    # With no kernels run, every forecast would seem to lack its training years, and not be stored.
    all_made = patch.object(batch, "_status", lambda cases, *_: np.full(cases.count, Status.OK))
    with locked(store) as lock, all_made:
        for block in plan.tiling.blocks[: 1 + TASKS]:
            started = time.process_time()
            manifest = run_task(lock, plan.task(block, "cuda"))[1]
            seconds = time.process_time() - started
            if manifest.failures:
                raise RuntimeError(manifest.traceback)
            for key in manifest.files:  # so that both find the page cache in the same state
                store.remove(key)
            plain = plain_write_seconds(scratch, manifest.size, time.process_time)
            trials.append((manifest.size, seconds, plain))
    return trials[1:]  # the first compiles the kernels and fills the memory pools


def measure(scratch: Path) -> Iterator[Figure]:
    if reason := why_unavailable():
        raise UnavailableError(reason)
    with EmulatedGpu(dry=True) as gpu:
        trials = gpu.run(time_tasks, scratch)
    size, task, write = map(statistics.median, zip(*trials, strict=True))
    yield Figure("a task's files", size / 2**20, "MB")
    yield Figure("the host's CPU time for the task", 1e3 * task, "ms")
    yield Figure("CPU time of a plain write", 1e3 * write, "ms")
    yield Figure("the task's time over the write's", task / write, "×", at_most=2)
