"""A dry run: time a few tasks on a worker, with nothing written, and scale them up."""

import math
import statistics

import xarray as xr

from gpuens.archive.metadata import TaskManifest
from gpuens.archive.store import Store
from gpuens.runs.clusters import SLURM, Cluster
from gpuens.runs.execution import ExecutionOptions
from gpuens.runs.planning import Plan
from gpuens.runs.surveying import inspect_archive
from gpuens.runs.task import Task, compute_files

SAMPLED_TASKS = 5


def estimate(
    plan: Plan, store: Store, options: ExecutionOptions, cluster: Cluster, reading_seconds: float
) -> xr.Dataset:
    """Slurm's nodes are not asked for, so this machine stands in for them."""
    integrity, blocks = inspect_archive(store, None), plan.tiling.blocks
    done = {} if options.overwrite else integrity.intact_manifests
    pending = [block for block in blocks if block.name not in done]
    sample = blocks[:: math.ceil(len(blocks) / SAMPLED_TASKS)]
    backend = (
        "auto" if options.scheduler == SLURM and options.backend == "cuda" else options.backend
    )
    with cluster if options.scheduler not in (None, SLURM) else Cluster(1, None) as samplers:
        samplers.prepare(1)
        tasks = (plan.task(block, backend) for block in sample)
        trials = list(samplers.run(_trial, tasks))
        workers = max(1, min(len(pending), cluster.expected_workers(len(pending))))
    rate = statistics.median(sum(manifest.seconds.values()) / cells for cells, manifest in trials)
    work = rate * sum(block.size for block in pending)
    free = store.free_bytes()
    if free is not None and options.overwrite:
        free += integrity.stored_bytes
    figures = {
        "tasks": len(blocks),
        "tasks_left": len(pending),
        "archive_bytes": plan.stored_bytes(blocks),
        "bytes_left": plan.stored_bytes(pending),
        "free_bytes": math.nan if free is None else free,
        "worker_bytes": max(manifest.peak_bytes for _, manifest in trials),
        "workers": workers,
        "seconds": reading_seconds + work / workers,
    }
    backends = ", ".join(sorted({manifest.backend for _, manifest in trials}))
    return xr.Dataset(figures, attrs={"backend": backends, "sampled_tasks": len(sample)})


def _trial(task: Task) -> tuple[int, TaskManifest]:
    return task.block.size, compute_files(task)[1]
