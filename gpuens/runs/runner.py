"""From a checked job to a finished archive. Hindcasts, forecasts and traces all run here."""

import ctypes
import json
import logging
import math
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from os import PathLike
from typing import Any

import xarray as xr

from gpuens.archive.lock import SHARED_STORE_ADVICE, Lock, check_unlocked, locked
from gpuens.archive.manifests import MANIFEST_FOLDER, TaskManifest, manifest_key
from gpuens.archive.metadata import (
    archive_attributes,
    explain_not_an_archive,
    has_lost_its_root,
    is_empty,
    read_root,
    required_root,
    update_attributes,
)
from gpuens.archive.read import open_checked
from gpuens.archive.store import InMemoryStore, Store, open_store
from gpuens.archive.tiling import Block
from gpuens.backends.select import (
    check_backend_name,
    choose_backend,
    choose_host_backend,
    count_gpus,
)
from gpuens.data.job import JobSource, JobSpec, load_job, source_name
from gpuens.data.load import read_records
from gpuens.errors import InputError, RunError, format_bytes, format_count, format_list, warn_unused
from gpuens.models.base import Method
from gpuens.models.custom import UserFunction, UserMethod, function_name
from gpuens.models.method_check import MethodCheck
from gpuens.models.registry import method_of
from gpuens.models.variables import Status
from gpuens.runs.cluster import MAX_THREADS, SLURM, Cluster, check_workers
from gpuens.runs.gpus import gpus_to_use, warm_up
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
from gpuens.runs.unused_keys import warn_of_unused_keys

MAX_IN_MEMORY_BYTES = 4 << 30
SAMPLED_TASKS = MAX_THREADS  # that a dry run times, so that it meets a process's peak memory

Reader = Callable[[JobSpec], tuple[JobSpec, xr.Dataset]]
Planner = Callable[[JobSpec, xr.Dataset, Method, int | None], Plan]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExecutionOptions:
    """How and where a job is run. None of it changes a member by more than rounding."""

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
        if self.overwrite and self.output is None:
            warn_unused("--overwrite", "replaces the archive that --output names")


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
    if job.hindcast.precision != "float64" and not chosen.has_local_fits:
        log.warning(
            f"The method '{job.hindcast.method}' has no local fits to do in "
            f"{job.hindcast.precision}. It runs in float64."
        )
    warn_of_unused_keys(job)
    return _without_unused_region(job, chosen), chosen


def _without_unused_region(job: JobSpec, method: Method) -> JobSpec:
    """Say what a method leaves unused of a job's region. Drop the region if that is all of it."""
    if job.region is None or method.learns_from_region:
        return job
    name = job.hindcast.method
    if method.takes_region_flow and (job.region.monthly or job.region.daily_flow):
        log.info(
            f"The method '{name}' takes only the flow to date from [region], as a predictor. "
            "'blend' also learns from its sites' outcomes."
        )
        return job
    cause = ", which has no 'monthly' or 'daily_flow'" if method.takes_region_flow else ""
    log.info(f"The method '{name}' makes no use of [region]{cause}. It is not read.")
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
    cluster = _cluster_for(method, options)

    def read_plan() -> Plan:
        narrowed, records = read(job) if read else (job, read_records(job))
        plan = make_plan(narrowed, records, method, options.year_block)
        return plan.for_gpus() if options.backend == "cuda" else plan

    if options.dry_run:
        plan = resumed_plan(read_plan(), store) if stored else read_plan()
        with method.in_use():
            return _estimate(plan, store, options, cluster, time.perf_counter() - started)
    check_unlocked(store)
    with cluster, method.in_use():
        cluster.connect()
        plan = read_plan()
        _return_freed_memory()
        if options.output is None:
            _check_fits_in_memory(plan.member_bytes)
        _write_archive(store, plan, cluster, options)
    archive = open_checked(store)
    return archive.load() if options.output is None else archive


def _return_freed_memory() -> None:
    """Have the C library give back what reading freed, which worker threads cannot reuse."""
    # Only glibc has the function, and on Windows even asking for the C library raises.
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _cluster_for(method: Method, options: ExecutionOptions) -> Cluster:
    """Describe the workers that a method needs, and refuse a back end that this machine lacks."""
    if options.scheduler:  # a remote worker may have what this machine lacks
        return Cluster(options.workers, options.scheduler)
    if options.backend == "cuda" and not count_gpus():
        choose_backend("cuda")  # to say why not
    is_compiled = options.backend == "cuda" or choose_host_backend(options.backend).is_compiled
    hold_the_gil = isinstance(method, UserMethod) or not is_compiled
    in_memory = options.output is None
    if hold_the_gil and in_memory and (options.workers or 1) > 1:
        log.warning(
            "Using one worker. For your own method or the numpy back end, workers are processes, "
            "which need an output folder."
        )
    return Cluster(options.workers, None, hold_the_gil=hold_the_gil, share_memory=in_memory)


def _start_gpus(plan: Plan, blocks: list[Block], cluster: Cluster, backend: str) -> None:
    """Put this machine's GPUs to work, if `backend` demands them or they would speed up `auto`."""
    method = plan.config.method
    if cluster.scheduler or not blocks or (backend == "auto" and isinstance(method, UserMethod)):
        return
    if gpus := gpus_to_use(backend, plan, blocks, max(1, cluster.expected_workers(len(blocks)))):
        start = partial(warm_up, backend, plan.config.precision, MethodCheck.of(method))
        cluster.start_gpus(gpus, start, beside_cores=backend == "auto")
        if backend == "auto" and cluster.gpu_workers:
            log.info(
                "GPUs and CPU cores may share this run, so the members' last bits can differ from "
                "another run's. With --backend cuda or cpu, they repeat."
            )


def _attributes_to_resume(store: Store, overwrite: bool) -> dict[str, Any] | None:
    """Return the attributes of the archive to carry on, or None to start a new one."""
    stored = archive_attributes(store)
    if stored is None and has_lost_its_root(store):
        if not overwrite:
            raise InputError(explain_not_an_archive(store))
    elif stored is None and not is_empty(store):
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
            if _attributes_to_resume(store, options.overwrite):
                plan = resumed_plan(plan, store)
                if (manifests := resume(lock, plan, cluster)) is None:
                    return
                _start_gpus(plan, _pending(plan, manifests), cluster, options.backend)
            else:  # a GPU that fails must do so before an old archive is overwritten
                _start_gpus(plan, plan.tiling.blocks, cluster, options.backend)
                plan = plan.for_gpus() if cluster.gpu_workers else plan
                manifests = start_anew(lock, plan)
            _run_pending_tasks(lock, plan, manifests, cluster, options)
        except BaseException as error:
            if lock.has_written and options.output is not None:
                without = ", without --overwrite," if options.overwrite else ""
                log.warning(f"Stopped. Finished tasks are kept: the same command{without} resumes.")
            if isinstance(error, OSError):
                cause = error.strerror or error
                raise RunError(f"{store}: cannot be written ({cause}).") from error
            raise


def _pending(plan: Plan, done: Mapping[str, TaskManifest]) -> list[Block]:
    return [block for block in plan.tiling.blocks if block.name not in done]


def _run_pending_tasks(
    lock: Lock,
    plan: Plan,
    manifests: dict[str, TaskManifest],
    cluster: Cluster,
    options: ExecutionOptions,
) -> None:
    blocks, progress = plan.tiling.blocks, options.progress or (lambda *_: None)
    progress(len(manifests), len(blocks))
    if pending := _pending(plan, manifests):
        cluster.prepare(len(pending))
        tasks = (plan.task(block, options.backend) for block in pending)
        try:
            for name, manifest in run_tasks(cluster, lock, tasks, options.scorer):
                manifests[name] = manifest
                progress(len(manifests), len(blocks))
        except BaseException:
            with suppress(OSError, InputError, RunError):  # they must not hide why it stopped
                _record_gpu_faults(lock, cluster.gpu_faults)
            raise
        _record_gpu_faults(lock, cluster.gpu_faults)
    _mark_complete(lock, plan, manifests)


def _record_gpu_faults(lock: Lock, faults: dict[str, str]) -> None:
    """Add the GPUs that failed, if any did, to those of the archive's earlier runs."""
    if faults:
        lock.confirm()
        root = required_root(lock.store)
        earlier = json.loads(root.attributes.get("gpu_faults", "{}"))
        update_attributes(lock.store, root, gpu_faults=json.dumps(earlier | faults))


def _mark_complete(lock: Lock, plan: Plan, manifests: dict[str, TaskManifest]) -> None:
    """Check that every task's manifest is in the store, and sum them up in the root."""
    lock.confirm()
    arrived = {f"{MANIFEST_FOLDER}/{name}" for name in lock.store.children(MANIFEST_FOLDER)}
    if not arrived.issuperset(map(manifest_key, manifests)):
        raise InputError(f"{lock.store}: the workers' files did not arrive. {SHARED_STORE_ADVICE}")
    counts, failed = status_counts(plan.tiling, manifests), failed_sites(manifests)
    failed_everywhere = len(failed) == plan.tiling.sites or list(counts) == [
        Status.FAILED.name.lower()
    ]
    if failed_everywhere and Status.OK.name.lower() not in counts:
        in_order = (manifests[block.name] for block in plan.tiling.blocks)
        raise _first_failure(next(manifest for manifest in in_order if manifest.failures))
    if failed:
        causes = [f"{site} ({cause})" for site, cause in failed.items()]
        log.warning(f"{format_count(len(failed), 'site')} failed: {format_list(causes, 3)}.")
    lock.store.remove_temp_files()
    update_attributes(
        lock.store,
        complete=True,
        backend=", ".join(sorted({manifest.backend for manifest in manifests.values()})),
        backend_blocks=json.dumps(_blocks_by_backend(plan, manifests)),
        status_counts=json.dumps(counts),
        failed_sites=json.dumps(failed),
    )


def _blocks_by_backend(
    plan: Plan, manifests: Mapping[str, TaskManifest]
) -> dict[str, list[dict[str, list[Any]]]]:
    """List what each back end made, as the first and last labels of a block along each dimension.

    If one back end made it all, that is one block.
    """
    blocks = plan.tiling.blocks
    made = [(manifests[block.name].backend, block.slices) for block in blocks]
    if len({backend for backend, _ in made}) == 1:
        made = [(made[0][0], dict.fromkeys(blocks[0].slices, slice(None)))]
    labels = {dimension: plan.labels[dimension].to_numpy() for dimension in blocks[0].slices}
    listed: dict[str, list[dict[str, list[Any]]]] = {}
    for backend, slices in made:
        ends = {name: labels[name][part][[0, -1]].tolist() for name, part in slices.items()}
        listed.setdefault(backend, []).append(ends)
    return listed


def _first_failure(manifest: TaskManifest) -> Exception:
    """Rebuild a block's first error, for a run in which the method made no forecast."""
    failure = next(iter(manifest.failures.values()))
    error = (InputError if failure.is_bad_input else RunError)(failure.cause)
    error.add_note(manifest.traceback)
    return error


def _estimate(
    plan: Plan, store: Store, options: ExecutionOptions, cluster: Cluster, reading_seconds: float
) -> xr.Dataset:
    """Compute a few tasks without storing them, and scale their cost to the whole run.

    Slurm's nodes are not asked for, so this machine stands in for them. Under `auto`, its GPUs are
    left out, to spare compiling for them.
    """
    integrity, blocks = inspect_archive(store, read_root(store), None), plan.tiling.blocks
    done = {} if options.overwrite else integrity.intact_manifests
    pending = _pending(plan, done)
    if pending and (stored := _attributes_to_resume(store, options.overwrite)):
        check_same_version(store, stored)
    sample, backend = blocks[:: math.ceil(len(blocks) / SAMPLED_TASKS)], options.backend
    sampler = cluster
    if options.scheduler == SLURM:
        sampler = Cluster(1, None, hold_the_gil=True)  # a process, whose memory can be measured
        backend = "auto" if backend == "cuda" else backend
    with sampler:
        if backend == "cuda":
            _start_gpus(plan, sample, sampler, backend)
        sampler.prepare(len(sample))
        trials = list(sampler.run(_time_task, (plan.task(block, backend) for block in sample)))
        workers = cluster.gpu_workers or cluster.expected_workers(len(pending))
    workers = max(1, min(len(pending), workers))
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
