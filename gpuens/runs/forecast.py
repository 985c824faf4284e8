"""`gpuens.forecast`: the retroactive hindcast of one year, which needs no outcome."""

import logging
from collections.abc import Callable
from os import PathLike

import numpy as np
import xarray as xr

from gpuens.archive.read import site_batches
from gpuens.data.calendar import current_water_year
from gpuens.data.job import JobSource, JobSpec
from gpuens.data.load import read_records
from gpuens.data.normals import EXCEEDANCE_PERCENT, normals
from gpuens.errors import InputError, format_list
from gpuens.models.base import Method
from gpuens.models.custom import UserFunction
from gpuens.predictors.issue_dates import issues_reached
from gpuens.runs.hindcast import plan_hindcast
from gpuens.runs.runner import ExecutionOptions, job_and_method, run_job

DATED_FILES = ("table", "station_daily", "daily_flow", "monthly")

log = logging.getLogger(__name__)


def forecast(
    job: JobSource,
    year: int | None = None,
    output: str | PathLike[str] | None = None,
    *,
    target: str | None = None,
    units: str | None = None,
    method: str | UserFunction | None = None,
    members: int | None = None,
    seed: int | None = None,
    backend: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Forecast a water year, by default this one, on the issue dates that its data reach.

    It learns from the years before. The arguments are those of `hindcast`. The result adds
    `exceedance_volume` (90% is the dry end), each site's `normal`, and `percent_of_normal`.
    """
    settings = {"members": members, "seed": seed, **forecast_settings(year)}
    return forecast_job(
        *job_and_method(job, method, {"target": target, "units": units}, settings),
        ExecutionOptions(output, backend, workers, scheduler, None, overwrite, progress),
    )


def forecast_settings(year: int | None) -> dict[str, object]:
    year = current_water_year() if year is None else year
    if isinstance(year, bool) or not isinstance(year, int | np.integer) or not 100 <= year <= 9999:
        raise InputError(f"The year must be a water year such as 2024, not {year!r}.")
    return {"validation": "retroactive", "years": (int(year), int(year))}


def forecast_job(job: JobSpec, method: Method, options: ExecutionOptions) -> xr.Dataset:
    archive = run_job(job, method, options, plan_hindcast, _read_as_far_as_reached)
    return _with_outlook(archive, int(archive["year"][0]))


def _read_as_far_as_reached(job: JobSpec) -> tuple[JobSpec, xr.Dataset]:
    records = read_records(job)
    year = records.attrs["forecast_years"][0]
    reached = issues_reached(records, job, year)
    if not reached:
        files = [file for role in DATED_FILES for file in job.data.files.get(role, ())]
        raise InputError(
            f"{format_list(files) or 'The job'}: the data for water year {year} do not reach the "
            f"first issue date, {job.issues[0]}. Add them, or choose another with --year."
        )
    if skipped := [issue for issue in job.issues if issue not in reached]:
        log.info(f"The data for {year} do not yet reach {format_list(skipped, 4)}.")
    narrowed = job.with_settings(issues=reached)
    return narrowed, records.sel(issue=list(reached)) if "issue" in records.dims else records


def _with_outlook(archive: xr.Dataset, year: int) -> xr.Dataset:
    volume, units = archive["volume"], archive["volume"].attrs["units"]
    levels = np.concatenate(
        [
            np.quantile(volume[sites].to_numpy(), 1 - EXCEEDANCE_PERCENT / 100, axis=-1)
            for sites in site_batches(archive)
        ],
        axis=1,
    )
    normal = normals(archive["record"].where(archive["record_year"] < year), year)
    exceedance = xr.DataArray(
        np.moveaxis(levels, 0, -1),
        dims=(*volume.dims[:-1], "exceedance"),
        coords={"exceedance": ("exceedance", EXCEEDANCE_PERCENT, {"units": "percent"})},
        attrs={"long_name": "volume with this chance of being exceeded", "units": units},
    )
    percent = 100 * exceedance.sel(exceedance=50, drop=True) / normal.where(normal > 0)
    percent.attrs = {"long_name": "median forecast over the normal", "units": "percent"}
    return archive.assign(exceedance_volume=exceedance, normal=normal, percent_of_normal=percent)
