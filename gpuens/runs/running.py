"""From a checked job to a finished archive. Hindcasts, forecasts and traces all run here."""

import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from gpuens.archive.lock import check_unlocked, locked
from gpuens.archive.metadata import archive_attributes, is_empty, not_an_archive
from gpuens.archive.read import open_checked
from gpuens.archive.store import InMemoryStore, Store, open_store
from gpuens.backends.select import choose_backend
from gpuens.data.job import JobSource, JobSpec, load_job, source_name
from gpuens.data.load import read_records
from gpuens.errors import InputError, RunError, format_bytes
from gpuens.models.base import Method
from gpuens.models.custom import UserFunction, UserMethod, function_name
from gpuens.models.registry import method_of
from gpuens.runs.clusters import MIN_TASKS_FOR_A_CLUSTER, SLURM, Cluster
from gpuens.runs.estimating import estimate
from gpuens.runs.execution import ExecutionOptions
from gpuens.runs.filling import as_resumed, fill, resume, start_anew
from gpuens.runs.planning import Plan

MAX_IN_MEMORY_BYTES = 4 << 30
LARGE_INPUT_BYTES = 5 << 20  # reading this much takes as long as starting the workers

Reader = Callable[[JobSpec], tuple[JobSpec, xr.Dataset]]
Planner = Callable[[JobSpec, xr.Dataset, Method, int | None], Plan]

log = logging.getLogger(__name__)


def job_and_method(
    source: JobSource,
    method: str | UserFunction | None,
    data: Mapping[str, object],
    settings: Mapping[str, object],
    **sections: Mapping[str, object],
) -> tuple[JobSpec, Method]:
    name = function_name(method) if callable(method) else method
    job = load_job(source, data=data, hindcast={"method": name, **settings}, **sections)
    return job, UserMethod(function=method) if callable(method) else method_of(
        job, source_name(source)
    )


def run_job(
    job: JobSpec,
    method: Method,
    options: ExecutionOptions,
    make_plan: Planner,
    read: Reader | None = None,
) -> xr.Dataset:
    """`read` gives the records, and may narrow the job in their light."""
    started = time.perf_counter()
    store = InMemoryStore() if options.output is None else open_store(options.output)
    stored = _resumable(store, options.overwrite)
    cluster = Cluster(0 if options.output is None else options.workers, options.scheduler)
    if options.scheduler is None:  # a remote worker may have what this machine lacks
        backend = choose_backend(options.backend, job.hindcast.precision)
        options = replace(options, backend=backend.name)
        cluster.suit(backend)

    def read_plan() -> Plan:
        narrowed, records = read(job) if read else (job, read_records(job))
        return make_plan(narrowed, records, method, options.year_block)

    if options.dry_run:
        plan = as_resumed(read_plan(), store, stored) if stored else read_plan()
        return estimate(plan, store, options, cluster, time.perf_counter() - started)
    check_unlocked(store)
    with cluster:
        cluster.connect()
        starts_early = options.scheduler or (not stored and read is None and _has_large_inputs(job))
        if (
            starts_early and options.scheduler != SLURM
        ):  # no node is taken for a job that is refused
            cluster.prepare(MIN_TASKS_FOR_A_CLUSTER)
        plan = read_plan()
        if options.output is None:
            _check_fits_in_memory(plan.member_bytes)
        _complete(store, plan, cluster, options)
    archive = open_checked(store)
    return archive.load() if options.output is None else archive


def _complete(store: Store, plan: Plan, cluster: Cluster, options: ExecutionOptions) -> None:
    with locked(store) as lock:
        try:
            if stored := _resumable(store, options.overwrite):
                plan = as_resumed(plan, store, stored)
            manifests = resume(lock, plan, stored, cluster) if stored else start_anew(lock, plan)
            if manifests is not None:
                fill(lock, plan, manifests, cluster, options)
        except BaseException as error:
            if lock.has_written and options.output is not None:
                without = ", without --overwrite," if options.overwrite else ""
                log.warning(f"Stopped. Finished tasks are kept: the same command{without} resumes.")
            if isinstance(error, OSError):
                cause = error.strerror or error
                raise RunError(f"{store}: cannot be written ({cause}).") from error
            raise


def _resumable(store: Store, overwrite: bool) -> dict[str, Any] | None:
    """The attributes of the archive to carry on, if there is one."""
    stored = archive_attributes(store)
    if stored is None and not is_empty(store):
        raise InputError(
            f"{not_an_archive(store)} It is left alone, even with --overwrite. Choose another "
            "output."
        )
    return stored if stored and "job" in stored and not overwrite else None


def _has_large_inputs(job: JobSpec) -> bool:
    files = [
        file.path for files in job.data.files.values() for file in files if file.path.is_file()
    ]
    return sum(path.stat().st_size for path in files) > LARGE_INPUT_BYTES


def _check_fits_in_memory(size: int) -> None:
    if size > MAX_IN_MEMORY_BYTES:
        raise InputError(
            f"The members would take {format_bytes(size)}, over the limit of "
            f"{format_bytes(MAX_IN_MEMORY_BYTES)} in memory. Give an output folder."
        )
