"""Hindcast one job with each of several methods."""

import logging
from collections.abc import Callable, Sequence

from gpuens.data.job import JobSource
from gpuens.errors import InputError
from gpuens.runs.execution import ExecutionOptions
from gpuens.runs.hindcast_plan import plan_hindcast
from gpuens.runs.running import job_and_method, run_job

log = logging.getLogger(__name__)


def hindcast_each(
    job: JobSource,
    methods: Sequence[str],
    folder: str,
    target: str | None,
    units: str | None,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], None] | None,
) -> dict[str, str]:
    """Each method's archive, in `folder`. All are checked before the first one runs."""
    if isinstance(methods, str) or len(set(methods)) < len(methods):
        raise InputError("The methods must be a list of different names.")
    jobs = {m: job_and_method(job, m, {"target": target, "units": units}, {}) for m in methods}
    archives = {method: f"{folder.rstrip('/')}/{method}.zarr" for method in methods}
    for method, path in archives.items():
        log.info(f"Hindcasting with {method}.")
        run_job(
            *jobs[method],
            ExecutionOptions(path, "auto", workers, scheduler, None, False, progress),
            plan_hindcast,
        )
    return archives
