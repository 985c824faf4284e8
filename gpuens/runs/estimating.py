"""A dry run: time a few tasks on a worker, with nothing written, and scale them up."""

import math
import statistics

import xarray as xr

from gpuens.archive.place import Place
from gpuens.archive.receipts import TaskReceipt
from gpuens.runs.clusters import SLURM, Cluster
from gpuens.runs.execution import Execution
from gpuens.runs.planning import Plan
from gpuens.runs.surveying import survey_archive
from gpuens.runs.task import Task, compute_files

SAMPLED_TASKS = 5


def estimate(
    plan: Plan, place: Place, how: Execution, cluster: Cluster, reading_seconds: float
) -> xr.Dataset:
    """Slurm's nodes are not asked for, so this machine stands in for them."""
    survey, blocks = survey_archive(place, None), plan.tiling.blocks
    done = {} if how.overwrite else survey.sound_receipts
    pending = [block for block in blocks if block.name not in done]
    sample = blocks[:: math.ceil(len(blocks) / SAMPLED_TASKS)]
    backend = "auto" if how.scheduler == SLURM and how.backend == "cuda" else how.backend
    with cluster if how.scheduler not in (None, SLURM) else Cluster(1, None) as samplers:
        samplers.prepare(1)
        tasks = (plan.task(block, backend) for block in sample)
        trials = list(samplers.run(_trial, tasks))
        workers = max(1, min(len(pending), cluster.expected_workers(len(pending))))
    rate = statistics.median(sum(receipt.seconds.values()) / cells for cells, receipt in trials)
    work = rate * sum(block.size for block in pending)
    free = place.free_bytes()
    if free is not None and how.overwrite:
        free += survey.stored_bytes
    figures = {
        "tasks": len(blocks),
        "tasks_left": len(pending),
        "archive_bytes": plan.stored_bytes(blocks),
        "bytes_left": plan.stored_bytes(pending),
        "free_bytes": math.nan if free is None else free,
        "worker_bytes": max(receipt.peak_bytes for _, receipt in trials),
        "workers": workers,
        "seconds": reading_seconds + work / workers,
    }
    backends = ", ".join(sorted({receipt.backend for _, receipt in trials}))
    return xr.Dataset(figures, attrs={"backend": backends, "sampled_tasks": len(sample)})


def _trial(task: Task) -> tuple[int, TaskReceipt]:
    return task.block.size, compute_files(task)[1]
