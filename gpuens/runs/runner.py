"""From a checked job to a finished archive. Hindcasts, forecasts and traces all run here."""

import json
import logging
import math
import statistics
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from os import PathLike
from typing import Any

import xarray as xr

from gpuens.archive.lock import SHARED_STORE_ADVICE, Lock, check_unlocked, locked
from gpuens.archive.metadata import (
    MANIFEST_FOLDER,
    TaskManifest,
    archive_attributes,
    explain_not_an_archive,
    is_empty,
    manifest_key,
    update_attributes,
)
from gpuens.archive.read import open_checked
from gpuens.archive.store import InMemoryStore, Store, open_store
from gpuens.archive.tiling import Tiling
from gpuens.backends.select import check_backend_name, choose_backend
from gpuens.data.job import JobSource, JobSpec, load_job, source_name
from gpuens.data.load import read_records
from gpuens.errors import InputError, RunError, format_bytes, format_count, format_list
from gpuens.models.base import Method
from gpuens.models.custom import UserFunction, UserMethod, function_name
from gpuens.models.registry import method_of
from gpuens.models.variables import Status
from gpuens.runs.cluster import SLURM, Cluster, check_workers
from gpuens.runs.resume import (
    check_same_version,
    failed_sites,
    inspect_archive,
    resume,
    resumed_plan,
    start_anew,
    status_counts,
)
from gpuens.runs.scoring import BlockScorer, run_tasks
from gpuens.runs.tasks import Plan, Task, compute_files

MAX_IN_MEMORY_BYTES = 4 << 30
SAMPLED_TASKS = 5  # that a dry run times

Reader = Callable[[JobSpec], tuple[JobSpec, xr.Dataset]]
Planner = Callable[[JobSpec, xr.Dataset, Method, int | None], Plan]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExecutionOptions:
    """How and where a job is run. None of it changes a member."""

    output: str | PathLike[str] | None = None
    backend: str = "auto"
    workers: int | None = None
    scheduler: str | None = None
    year_block: int | None = None
    overwrite: bool = False
    progress: Callable[[int, int], None] | None = None
    dry_run: bool = False
    scorer: BlockScorer | None = None

    def __post_init__(self) -> None:
        check_backend_name(self.backend)
        check_workers(self.workers, self.scheduler)
        block = self.year_block
        if block is not None and not (isinstance(block, Integral) and block >= 1):
            raise InputError(f"The year block must be a whole number, 1 or more, not {block!r}.")
        if self.scheduler and self.output is None and not self.dry_run:
            raise InputError("A scheduler's workers need an output folder to write to.")


def job_and_method(
    source: JobSource,
    method: str | UserFunction | None,
    data: Mapping[str, object],
    settings: Mapping[str, object],
    **sections: Mapping[str, object],
) -> tuple[JobSpec, Method]:
    """Load a job with the caller's overrides, and build its method.

    `data`, `settings` and `sections` replace keys of [data], [hindcast] and the sections so named,
    unless their values are None. The job loses a [region] that the method has no use for.
    """
    name = function_name(method) if callable(method) else method
    job = load_job(source, data=data, hindcast={"method": name, **settings}, **sections)
    chosen = (
        UserMethod(function=method) if callable(method) else method_of(job, source_name(source))
    )
    return _without_unused_region(job, chosen), chosen


def _without_unused_region(job: JobSpec, method: Method) -> JobSpec:
    """Say what a method leaves unused of a job's region. Drop the region if that is all of it."""
    if job.region is None or method.learns_from_region:
        return job
    name = job.hindcast.method
    if method.takes_region_flow and (job.region.monthly or job.region.daily_flow):
        log.warning(
            f"The method '{name}' takes only the flow to date from [region], as a predictor. "
            "'blend' also learns from its sites' outcomes."
        )
        return job
    cause = ", which has no 'monthly' or 'daily_flow'" if method.takes_region_flow else ""
    log.warning(f"The method '{name}' makes no use of [region]{cause}. It is not read.")
    return job.model_copy(update={"region": None})


def run_job(
    job: JobSpec,
    method: Method,
    options: ExecutionOptions,
    make_plan: Planner,
    read: Reader | None = None,
) -> xr.Dataset:
    """Read a job's records, plan it, run what is left of it, and open the finished archive.

    `read` replaces the usual reading of the records, and may also narrow the job to suit them.
    A dry run returns its estimates instead.
    """
    started = time.perf_counter()
    store = InMemoryStore() if options.output is None else open_store(options.output)
    stored = _attributes_to_resume(store, options.overwrite)
    cluster = Cluster(options.workers, options.scheduler, share_memory=options.output is None)
    if options.scheduler is None:  # a remote worker may have what this machine lacks
        backend = choose_backend(options.backend, job.hindcast.precision)
        options = replace(options, backend=backend.name)
        cluster.configure_for(backend)
        cluster.hold_the_gil = isinstance(method, UserMethod) or not backend.is_compiled

    def read_plan() -> Plan:
        narrowed, records = read(job) if read else (job, read_records(job))
        plan = make_plan(narrowed, records, method, options.year_block)
        return plan.for_gpus() if options.backend == "cuda" else plan

    if options.dry_run:
        plan = resumed_plan(read_plan(), store, stored) if stored else read_plan()
        return _estimate(plan, store, options, cluster, time.perf_counter() - started)
    check_unlocked(store)
    with cluster:
        cluster.connect()
        plan = read_plan()
        if options.output is None:
            _check_fits_in_memory(plan.member_bytes)
        _write_archive(store, plan, cluster, options)
    archive = open_checked(store)
    return archive.load() if options.output is None else archive


def _attributes_to_resume(store: Store, overwrite: bool) -> dict[str, Any] | None:
    """Return the attributes of the archive to carry on, or None to start a new one."""
    stored = archive_attributes(store)
    if stored is None and not is_empty(store):
        raise InputError(
            f"{explain_not_an_archive(store)} It is left alone, even with --overwrite. Choose "
            "another output."
        )
    if overwrite or not stored or "job" not in stored:
        return None
    if not stored["complete"]:
        check_same_version(store, stored)
    return stored


def _check_fits_in_memory(size: int) -> None:
    if size > MAX_IN_MEMORY_BYTES:
        raise InputError(
            f"The members would take {format_bytes(size)}, over the limit of "
            f"{format_bytes(MAX_IN_MEMORY_BYTES)} in memory. Give an output folder."
        )


def _write_archive(store: Store, plan: Plan, cluster: Cluster, options: ExecutionOptions) -> None:
    """Under the lock, start or resume the archive, and run its tasks."""
    with locked(store) as lock:
        try:
            # Read again, since another run may have written before the lock was taken.
            if stored := _attributes_to_resume(store, options.overwrite):
                plan = resumed_plan(plan, store, stored)
            manifests = resume(lock, plan, stored, cluster) if stored else start_anew(lock, plan)
            if manifests is not None:
                _run_pending_tasks(lock, plan, manifests, cluster, options)
        except BaseException as error:
            if lock.has_written and options.output is not None:
                without = ", without --overwrite," if options.overwrite else ""
                log.warning(f"Stopped. Finished tasks are kept: the same command{without} resumes.")
            if isinstance(error, OSError):
                cause = error.strerror or error
                raise RunError(f"{store}: cannot be written ({cause}).") from error
            raise


def _run_pending_tasks(
    lock: Lock,
    plan: Plan,
    manifests: dict[str, TaskManifest],
    cluster: Cluster,
    options: ExecutionOptions,
) -> None:
    blocks, progress = plan.tiling.blocks, options.progress or (lambda *_: None)
    pending = [block for block in blocks if block.name not in manifests]
    progress(len(manifests), len(blocks))
    if pending:
        cluster.prepare(len(pending))
        tasks = (plan.task(block, options.backend) for block in pending)
        for name, manifest in run_tasks(cluster, lock, tasks, options.scorer):
            manifests[name] = manifest
            progress(len(manifests), len(blocks))
    _mark_complete(lock, plan.tiling, manifests)


def _mark_complete(lock: Lock, tiling: Tiling, manifests: dict[str, TaskManifest]) -> None:
    """Check that every task's manifest is in the store, and sum them up in the root."""
    lock.confirm()
    arrived = {f"{MANIFEST_FOLDER}/{name}" for name in lock.store.children(MANIFEST_FOLDER)}
    if not arrived.issuperset(map(manifest_key, manifests)):
        raise InputError(f"{lock.store}: the workers' files did not arrive. {SHARED_STORE_ADVICE}")
    counts, failed = status_counts(tiling, manifests), failed_sites(manifests)
    if list(counts) == [Status.FAILED.name.lower()]:
        raise _first_failure(manifests[tiling.blocks[0].name])
    if failed:
        causes = [f"{site} ({cause})" for site, cause in failed.items()]
        log.warning(f"{format_count(len(failed), 'site')} failed: {format_list(causes, 3)}.")
    lock.store.remove_temp_files()
    update_attributes(
        lock.store,
        complete=True,
        backend=", ".join(sorted({manifest.backend for manifest in manifests.values()})),
        status_counts=json.dumps(counts),
        failed_sites=json.dumps(failed),
    )


def _first_failure(manifest: TaskManifest) -> Exception:
    """Rebuild a block's first error, for a run in which every site failed."""
    failure = next(iter(manifest.failures.values()))
    error = (InputError if failure.is_bad_input else RunError)(failure.cause)
    error.add_note(manifest.traceback)
    return error


def _estimate(
    plan: Plan, store: Store, options: ExecutionOptions, cluster: Cluster, reading_seconds: float
) -> xr.Dataset:
    """Compute a few tasks without storing them, and scale their cost to the whole run.

    Slurm's nodes are not asked for, so this machine stands in for them.
    """
    integrity, blocks = inspect_archive(store, None), plan.tiling.blocks
    done = {} if options.overwrite else integrity.intact_manifests
    pending = [block for block in blocks if block.name not in done]
    if pending and (stored := _attributes_to_resume(store, options.overwrite)):
        check_same_version(store, stored)
    sample = blocks[:: math.ceil(len(blocks) / SAMPLED_TASKS)]
    backend = (
        "auto" if options.scheduler == SLURM and options.backend == "cuda" else options.backend
    )
    sampler = Cluster(0, None) if options.scheduler in (None, SLURM) else cluster
    with sampler:
        sampler.prepare(1)
        tasks = (plan.task(block, backend) for block in sample)
        trials = list(sampler.run(_time_task, tasks))
        workers = max(1, min(len(pending), cluster.expected_workers(len(pending))))
    seconds_per_cell = statistics.median(
        sum(manifest.seconds.values()) / cells for cells, manifest in trials
    )
    work_seconds = seconds_per_cell * sum(block.size for block in pending)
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
        "seconds": reading_seconds + work_seconds / workers,
    }
    backends = ", ".join(sorted({manifest.backend for _, manifest in trials}))
    return xr.Dataset(figures, attrs={"backend": backends, "sampled_tasks": len(sample)})


def _time_task(task: Task) -> tuple[int, TaskManifest]:
    return task.block.size, compute_files(task)[1]
