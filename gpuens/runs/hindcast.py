"""`gpuens.hindcast`, and its tasks: each a batch of sites × a block of years."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike

import numpy as np
import xarray as xr

from gpuens.archive.layout import TaskArray, archive_labels, task_arrays
from gpuens.archive.tiling import MEMBER_BYTES, Block, plan_tiling
from gpuens.archive.write import rounded_to_bits
from gpuens.backends.base import Backend
from gpuens.data.job import JobSource, JobSpec
from gpuens.errors import InputError
from gpuens.models.base import Method
from gpuens.models.custom import UserFunction
from gpuens.models.ensemble import RunConfig, compute_isolating_failures
from gpuens.models.variables import extra_sizes
from gpuens.predictors.folds import DROPPED_SHARE
from gpuens.predictors.inputs import Inputs
from gpuens.predictors.issue_dates import inputs_as_of_issues
from gpuens.runs.resume import provenance
from gpuens.runs.runner import ExecutionOptions, job_and_method, run_job
from gpuens.runs.tasks import STORED_SHARE, Computed, Plan

SIGN_AND_EXPONENT_BITS = 9
BYTES_A_FORECAST = 64  # of all the other variables, compressed


log = logging.getLogger(__name__)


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


@dataclass(frozen=True)
class HindcastPlan(Plan):
    inputs: Inputs

    def arrays(self) -> dict[str, TaskArray]:
        return task_arrays(self.labels, self.config, self.tiling)

    def work(self, block: Block) -> Callable[[Backend], Computed]:
        return partial(
            _hindcast_block, self.inputs.for_sites(block.sites), block.years, self.config
        )

    def compressed_bytes(self, block: Block) -> float:
        """Forecasts that are missing compress to nothing."""
        settings, inputs = self.config.settings, self.inputs
        has_outcome = ~np.isnan(inputs.outcome[block.sites]).all(axis=1)
        forecasts = float(inputs.season_open[block.sites][has_outcome].sum() * block.year_count)
        if self.config.repeat_shape:
            # A tenth is rounded to whole years, and the blank ones take a little room too.
            forecasts *= settings.repeats * (DROPPED_SHARE + 0.03)
        member = MEMBER_BYTES * STORED_SHARE
        if settings.keep_bits:
            member = min(member, (SIGN_AND_EXPONENT_BITS + settings.keep_bits) / 8)
        return forecasts * (settings.members * member + BYTES_A_FORECAST)


def _hindcast_block(inputs: Inputs, years: slice, config: RunConfig, backend: Backend) -> Computed:
    variables, errors = compute_isolating_failures(inputs, years, config, backend)
    if bits := config.settings.keep_bits:
        variables["volume"] = rounded_to_bits(variables["volume"], bits)
    return Computed(variables, variables["status"].reshape(len(inputs.sites), -1), errors)


def inputs_and_config(
    job: JobSpec, records: xr.Dataset, method: Method
) -> tuple[Inputs, RunConfig]:
    inputs = inputs_as_of_issues(records, job, method.searches_days)
    method.check(inputs)
    first, last = (int(year - inputs.years[0]) for year in records.attrs["forecast_years"])
    sizes = extra_sizes(inputs, job.hindcast.members, method.states_bounds)
    return inputs, RunConfig(method, job.hindcast, slice(first, last + 1), sizes)


def plan_hindcast(
    job: JobSpec, records: xr.Dataset, method: Method, year_block: int | None
) -> Plan:
    inputs, config = inputs_and_config(job, records, method)
    labels = archive_labels(records, inputs, config)
    # With few members, the stations' weights are what fills a task's memory.
    values = max(job.hindcast.members, len(inputs.elements) * inputs.site_station.shape[1])
    values *= len(inputs.issues) * math.prod(config.repeat_shape)
    tiling = plan_tiling(len(inputs.sites), labels.sizes["year"], values, year_block)
    return HindcastPlan(
        config, labels, tiling, provenance(job, records, method.fingerprint()), inputs
    )
