"""`gpuens.traces`."""

from collections.abc import Callable
from os import PathLike

import xarray as xr

from gpuens.data.job import JobSource, source_name
from gpuens.errors import InputError
from gpuens.models.custom import UserFunction
from gpuens.runs.execution import ExecutionOptions
from gpuens.runs.running import job_and_method, run_job
from gpuens.runs.trace_plan import plan_traces


def traces(
    job: JobSource,
    output: str | PathLike[str] | None = None,
    *,
    year: int | None = None,
    months: int | None = None,
    method: str | UserFunction | None = None,
    validation: str | None = None,
    members: int | None = None,
    seed: int | None = None,
    backend: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    year_block: int | None = None,
    overwrite: bool = False,
    dry_run: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Make monthly traces at a job's sites and reservoirs, `months` ahead from each issue date.

    They are hindcast over the job's years or, with a `year`, forecast for it from those before.
    The job's `monthly` flows are intervening ones. The other arguments are those of `hindcast`.
    """
    settings: dict[str, object] = {"validation": validation, "members": members, "seed": seed}
    if year is not None:
        settings |= {"years": [year, year], "validation": validation or "retroactive"}
    loaded, chosen = job_and_method(job, method, {}, settings, traces={"months": months})
    faults = {
        "traces need 'monthly' flows": not loaded.data.monthly,
        "traces sum their seasons from 'monthly', so leave out 'seasonal'": loaded.data.seasonal,
        "traces are validated by loo or retroactive": loaded.hindcast.validation == "drop10",
        "traces take no 'keep_bits', since their parts must add up": loaded.hindcast.keep_bits,
    }
    if found := [fault for fault, is_found in faults.items() if is_found]:
        raise InputError(f"{source_name(job)}: {found[0]}.")
    options = ExecutionOptions(
        output, backend, workers, scheduler, year_block, overwrite, progress, dry_run
    )
    return run_job(loaded, chosen, options, plan_traces)
