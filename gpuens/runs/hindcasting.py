"""`gpuens.hindcast`."""

from collections.abc import Callable
from os import PathLike

import xarray as xr

from gpuens.data.job import JobSource
from gpuens.models.custom import UserFunction
from gpuens.runs.execution import ExecutionOptions
from gpuens.runs.hindcast_plan import plan_hindcast
from gpuens.runs.running import job_and_method, run_job


def hindcast(
    job: JobSource,
    output: str | PathLike[str] | None = None,
    *,
    target: str | None = None,
    units: str | None = None,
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
    """Replay a forecast method over past years, and return the archive of ensembles.

    `job` is a TOML file, a dictionary with the same keys, or a table with `target` naming the
    column to forecast. `target`, `units`, `method`, `validation`, `members` and `seed` replace the
    job's own values. The other arguments change how the work is done, and never its result.

    `method` is a name, or a `function(x, y, at, random)` that returns equally likely outcomes.

    With an `output` folder or s3:// URL, tasks run on a local Dask cluster of `workers`, at the
    address `scheduler`, or in `workers` Slurm jobs if `scheduler` is "slurm". The same call resumes
    an unfinished archive, and repairs a damaged one. With no output, the work is done in this
    process and kept in memory. `progress` is called with the numbers of finished and of all tasks.

    A site that raises is left missing, with its cause in the attribute `failed_sites`.
    `dry_run` writes nothing, and returns the run's estimated tasks, size, memory and time.
    """
    settings = {"validation": validation, "members": members, "seed": seed}
    return run_job(
        *job_and_method(job, method, {"target": target, "units": units}, settings),
        ExecutionOptions(
            output, backend, workers, scheduler, year_block, overwrite, progress, dry_run
        ),
        plan_hindcast,
    )
