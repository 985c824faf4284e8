"""`gpuens.forecast`: the retroactive hindcast of one year, which needs no outcome."""

from __future__ import annotations

import logging
from collections.abc import Callable
from os import PathLike

import numpy as np
import xarray as xr

from gpuens.archive.read import site_batches
from gpuens.backends.base import Float32s, Floats
from gpuens.data.calendar import current_water_year
from gpuens.data.files import TableSource
from gpuens.data.job import JobSource, JobSpec
from gpuens.data.load import read_records
from gpuens.data.normals import EXCEEDANCE_PERCENT, normals
from gpuens.data.quality.medians import warn_of_medians_beyond_record
from gpuens.errors import InputError, format_list
from gpuens.models.custom import UserFunction
from gpuens.predictors.feeds import data_end
from gpuens.predictors.issue_dates import issues_reached
from gpuens.runs.hindcast import plan_hindcast
from gpuens.runs.runner import ExecutionOptions, job_and_method, run_job
from gpuens.runs.unused_keys import log_keys_for_other_runs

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
    """Forecast one water year from the years before it, on each issue date that has data.

    The year needs no outcome, so this is the real-time forecast. Its members equal those of a
    retroactive `hindcast` of that year. Issue dates that lie beyond the year's data are left out.

    Parameters
    ----------
    job : str, path or dict
        A TOML job file, a dictionary with the same keys, or a table with a row for each year.
    year : int, optional
        The water year, which is named for the calendar year in which it ends. By default the
        present one.
    output : str or path, optional
        The archive's folder or `s3://` URL. The same call resumes an unfinished archive, and
        repairs a damaged one. By default the work is done in this process and kept in memory,
        up to 4 GB of members.
    target : str, optional
        The column to forecast, in place of the job's. It is required if `job` is a table.
    units : str, optional
        The target's unit, such as "kaf", if neither the job nor the column's name gives it.
    method : str or callable, optional
        Any method that `hindcast` takes. By default the job's, or "blend".
    members : int, optional
        The size of each ensemble, from 1 to 1,000,000. By default the job's, or 1,000.
    seed : int, optional
        The seed of the members' order, 0 or more. By default the job's, or 0. A built-in method's
        exceedance volumes do not depend on it.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        What computes: a GPU, the compiled CPU kernels, or plain NumPy. They agree to rounding.
        "auto" uses the CPU, and any GPUs as well if the job is long enough to gain by them. Its
        last bits may then differ from run to run: name a back end to have them repeat.
    workers : int, optional
        How many tasks run at once on this machine, or the number of Slurm jobs. By default there
        is up to one for each core, or under "cuda" four for each GPU, and Slurm gets one job.
    scheduler : str, optional
        The address of a running Dask scheduler, which excludes `workers`, or "slurm". Either
        needs an `output` that every worker can see.
    overwrite : bool, default False
        Replace an archive that is at `output`, instead of resuming it. A folder that is not a
        gpuens archive is never replaced.
    progress : callable, optional
        Called as `progress(done, total)` with numbers of tasks, at the start and after each.

    Returns
    -------
    xarray.Dataset
        All that `hindcast` returns, with one `year`, and three variables that are not stored in
        the archive:

        - `exceedance_volume` (site, issue, year, exceedance): the volumes with a probability of
          90, 70, 50, 30 and 10% of being exceeded. 90% is the dry end.
        - `normal`, `normal_period` (site): the median volume of past years, and the first and last
          of those years, such as "1991-2020". The attribute `period` spans all the sites' years.
        - `percent_of_normal` (site, issue, year): 100 × the median forecast / `normal`, or NaN
          where the normal is not positive.

        Two of the stored attributes say what the forecasts lack. `outages` lists as JSON
        each usual `input` of a `site` that is lost or stale, with its `last_date` and the issue
        dates that it affects. `data_end` is the date on which the records end, if that left issue
        dates out, and is otherwise empty.

    Raises
    ------
    InputError
        If the year's data end before the first issue date, and wherever `hindcast` raises it.
    RunError
        If the store, the scheduler or the workers fail, or the method fails at every site.

    Notes
    -----
    The volume with exceedance probability p is the 1 − p quantile of the members, as NumPy's
    method "hazen" interpolates it. The normal's period is the last one before `year` that ends
    with a decade, such as 1991-2020. A site with under 20 years in that period takes the median of
    all its earlier years.

    Examples
    --------
    The snow of 2015 is known, and its flow is not.

    >>> import gpuens, pandas
    >>> snow = [12, 30, 18, 25, 9, 21, 33, 15, 27, 11, 24, 19, 29, 14, 22]
    >>> flow = [52, 81, 43, 88, 30, 49, 99, 61, 66, 28, 75, 67, 96, 35, None]
    >>> table = pandas.DataFrame({"year": range(2001, 2016), "swe": snow, "flow_kaf": flow})
    >>> table.to_csv("creek.csv", index=False)
    >>> outlook = gpuens.forecast("creek.csv", 2015, target="flow_kaf", method="ols")
    >>> round(outlook.point.item(), 1), outlook.normal.item()
    (66.3, 63.5)
    >>> outlook.exceedance_volume.squeeze().to_series().round().to_dict()
    {90: 50.0, 70: 60.0, 50: 66.0, 30: 73.0, 10: 82.0}
    """
    settings, of_forecast = {"members": members, "seed": seed}, forecast_settings(year)
    spec, chosen = job_and_method(job, method, {"target": target, "units": units}, settings)
    log_keys_for_other_runs("forecast", spec, chosen)
    spec = spec.with_settings(**of_forecast)
    options = ExecutionOptions(
        output=output,
        backend=backend,
        workers=workers,
        scheduler=scheduler,
        overwrite=overwrite,
        progress=progress,
    )
    archive = run_job(spec, chosen, options, plan_hindcast, read_available_issues)
    volume = archive["volume"]
    batches = [exceedance_volumes(volume[sites].to_numpy()) for sites in site_batches(archive)]
    return with_exceedance(archive, np.concatenate(batches))


def forecast_settings(year: int | None) -> dict[str, object]:
    """Return the [hindcast] settings that forecast one water year, by default the present one."""
    year = current_water_year() if year is None else year
    if isinstance(year, bool) or not isinstance(year, int | np.integer) or not 100 <= year <= 9999:
        raise InputError(f"The year must be a water year such as 2024, not {year!r}.")
    return {"validation": "retroactive", "years": (int(year), int(year))}


def read_available_issues(job: JobSpec) -> tuple[JobSpec, xr.Dataset]:
    """Read the records, and drop the issue dates for which the year has no data yet."""
    records = read_records(job)
    year = records.attrs["forecast_years"][0]
    available = issues_reached(records, job, year)
    if not available:
        files = [file for role in DATED_FILES for file in job.data.files.get(role, ())]
        files += [file for series in job.series.values() for file in series.file]
        files = files or _region_flow_files(job)
        raise InputError(
            f"{format_list(files) or 'The job'}: the data for water year {year} do not reach the "
            f"first issue date, {job.issues[0]}. Add them, or choose another with --year."
        )
    records.attrs["data_end"] = end = data_end(records, job, year, available)
    if skipped := [issue for issue in job.issues if issue not in available]:
        as_of = f" They end on {end}, so the outlook is as of that date." if end else ""
        log.info(f"The data for {year} do not yet reach {format_list(skipped, 4)}.{as_of}")
    if "issue" in records.dims:
        records = records.sel(issue=list(available))
    return job.with_settings(issues=available), records


def _region_flow_files(job: JobSpec) -> list[TableSource]:
    files = job.region.files if job.region else {}
    return [file for role in DATED_FILES for file in files.get(role, ())]


def exceedance_volumes(members: Float32s) -> Floats:
    """Interpolate the exceedance volumes (..., exceedance) between members (..., member).

    This is NumPy's quantile method "hazen", in a fraction of its time.
    """
    ascending, size = np.sort(members), members.shape[-1]
    rank = np.clip(size * (1 - EXCEEDANCE_PERCENT / 100) + 0.5 - 1, 0, size - 1)
    below = rank.astype(int)
    low, high = ascending[..., below], ascending[..., np.minimum(below + 1, size - 1)]
    share, step = rank - below, high - low
    return np.asarray(np.where(share < 0.5, low + step * share, high - step * (1 - share)))


def with_exceedance(archive: xr.Dataset, volumes: Floats) -> xr.Dataset:
    """Add the exceedance `volumes`, the normal of the years before, and the percent of normal."""
    year, units = int(archive["year"][0]), archive["record"].attrs["units"]
    archive = archive.assign(normals(archive["record"], year))
    normal = archive["normal"]
    exceedance = xr.DataArray(
        volumes,
        dims=("site", "issue", "year", "exceedance"),
        coords={"exceedance": ("exceedance", EXCEEDANCE_PERCENT, {"units": "percent"})},
        attrs={"long_name": "volume with this chance of being exceeded", "units": units},
    )
    percent = 100 * exceedance.sel(exceedance=50, drop=True) / normal.where(normal > 0)
    percent.attrs = {"long_name": "median forecast over the normal", "units": "percent"}
    archive = archive.assign(exceedance_volume=exceedance, percent_of_normal=percent)
    warn_of_medians_beyond_record(archive)
    return archive
