"""`gpuens.hindcast`."""

from collections.abc import Callable
from os import PathLike

import xarray as xr

from gpuens.job.loading import JobSource
from gpuens.models.user_method import UserFunction
from gpuens.runs.running import Execution, job_and_method, run_job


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
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Replay a forecast method over past years, and return the archive of ensembles.

    `job` is a TOML file, a dictionary with the same keys, or a table with `target` naming the
    column to forecast. `target`, `units`, `method`, `validation`, `members` and `seed` replace the
    job's own values. The other arguments change how the work is done, and never its result.

    `method` is a name, or a `function(x, y, at, random)` that returns equally likely outcomes.

    With an `output` folder, tasks run on a local Dask cluster of `workers`, or at `scheduler`, and
    the same call resumes an unfinished archive. Without one, the work is done in this process and
    kept in memory. `progress` is called with the numbers of finished and of all tasks.
    """
    settings = {"validation": validation, "members": members, "seed": seed}
    return run_job(
        *job_and_method(job, method, {"target": target, "units": units}, settings),
        Execution(output, backend, workers, scheduler, year_block, overwrite, progress),
    )
