"""`gpuens.guidance`: the year to date, forecast anew for each day, as the NRCS presents it."""

import logging
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr

from gpuens.data.calendar import issue_dates
from gpuens.data.job import EVERY_DAY, JobSource, JobSpec
from gpuens.data.normals import EXCEEDANCE_PERCENT
from gpuens.errors import InputError
from gpuens.models.base import Method
from gpuens.models.custom import UserFunction
from gpuens.models.variables import Status
from gpuens.products.guidance_tables import NOTICE, with_summary
from gpuens.products.plots.plot import require_charts
from gpuens.runs.forecast import forecast_job, forecast_settings
from gpuens.runs.hindcast import plan_hindcast
from gpuens.runs.runner import ExecutionOptions, job_and_method, run_job
from gpuens.verification.arithmetic import pearson_correlation
from gpuens.verification.distributions import quantiles_of
from gpuens.verification.sources import ForecastSource, open_source, with_observations

MIN_SKILL_YEARS = 5
OUTLOOK = ("exceedance_volume", "percent_of_normal", "normal", "status")
SITE_LABELS = ("site_name", "latitude", "longitude")

log = logging.getLogger(__name__)


def guidance(
    job: JobSource,
    output: str | PathLike[str] | None = None,
    *,
    year: int | None = None,
    issue: str | None = None,
    official: str | PathLike[str] | None = None,
    png: str | PathLike[str] | None = None,
    target: str | None = None,
    units: str | None = None,
    method: str | UserFunction | None = None,
    members: int | None = None,
    seed: int | None = None,
    backend: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Forecast each day of a water year, by default this one, up to `issue` or the data's end.

    The folder `output` gets a page, a summary and each site's workbook, and the folder `png` its
    plots. `official` is a table of forecasts to show beside these. A job with no daily records
    keeps its own issue dates. The other arguments are those of `forecast`.
    """
    if output is not None:
        require_charts()
        if Path(output).is_file() or "://" in str(output):
            raise InputError(f"{output}: the guidance needs a folder on a disk.")
    elif png is not None:
        raise InputError("Plots need an output folder too. Or draw them with gpuens.plot.")
    if issue not in (None, *EVERY_DAY):
        raise InputError(f"The issue date must be a month and day such as 04-01, not {issue!r}.")
    data, settings = {"target": target, "units": units}, {"members": members, "seed": seed}
    loaded, chosen = job_and_method(job, method, data, settings)
    if "title" not in loaded.model_fields_set:
        loaded = loaded.model_copy(update={"title": "Seasonal streamflow guidance"})
    issues = EVERY_DAY if loaded.data.is_daily else loaded.issues
    so_far = EVERY_DAY[: EVERY_DAY.index(issue) + 1] if issue else EVERY_DAY
    if not (issues := tuple(day for day in issues if day in so_far)):
        raise InputError(f"The job has no issue date up to {issue}.")
    theirs = None if official is None else open_source(official)
    scratch = None if output is None else Path(output, ".gpuens-scratch")

    def options(run: str) -> ExecutionOptions:
        return ExecutionOptions(
            scratch and scratch / run, backend, workers, scheduler, None, True, progress
        )

    with ExitStack() as stack:
        if scratch:
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        forecast = loaded.with_settings(issues=issues, **forecast_settings(year))
        result = year_to_date(forecast, chosen, options, loaded.hindcast.years)
    result["official"] = official_forecasts(theirs, result)
    result = with_summary(result).assign_attrs(notice=NOTICE)
    if output is not None:
        from gpuens.products.pages.guidance import write_products

        write_products(result, Path(output), None if png is None else Path(png), progress)
    return result


def year_to_date(
    job: JobSpec,
    method: Method,
    options: Callable[[str], ExecutionOptions],
    years: tuple[int, int] | None,
) -> xr.Dataset:
    """`job` is the forecast, and `years` those to hindcast. `how` says how to do each run."""
    outlook = forecast_job(job, method, options("forecast"))
    outlook = outlook.assign_coords(date=("issue", issue_dates(outlook)[:, 0])).isel(year=0)
    year = int(outlook["year"])
    is_made = outlook["exceedance_volume"].notnull().any(["site", "exceedance"])
    if not is_made.any():
        raise InputError(f"No site has a forecast for {year}: they lack years to learn from.")
    outlook = outlook.isel(issue=is_made.to_numpy())
    record = outlook["record"].sel(record_year=slice(None, year - 1)).compute()
    others = [name for name in outlook.coords if name not in (*outlook.dims, *SITE_LABELS, "date")]
    result = outlook[list(OUTLOOK)].assign(record=record).drop_vars(others, errors="ignore")

    issues = tuple(result["issue"].to_numpy().tolist())
    past = run_job(
        _calibration(job, issues, record, years), method, options("calibration"), plan_hindcast
    )
    hindcast = past["point"].where(past["status"] == Status.OK).reset_coords(drop=True)
    result["hindcast"] = hindcast.rename(year="record_year").reindex_like(record).compute()
    result["skill"] = hindcast_skill(result["hindcast"], result["record"])
    kept = {name: outlook.attrs[name] for name in ("title", "method", "history", "failed_sites")}
    return result.compute().drop_attrs(deep=False).assign_attrs(kept, year=year)


def _calibration(
    job: JobSpec, issues: tuple[str, ...], record: xr.DataArray, years: tuple[int, int] | None
) -> JobSpec:
    """It knows no more years than the forecast did. Only its point forecasts are used."""
    first, last = (int(record["record_year"][end]) for end in (0, -1))
    least, most = job.hindcast.train_years or (first, last)
    last = min(last, most)
    start = max(first, least, years[0] if years and years[0] < last else first)
    return job.with_settings(
        validation="loo", issues=issues, years=(start, last), train_years=(least, last), members=1
    )


def hindcast_skill(hindcast: xr.DataArray, record: xr.DataArray) -> xr.DataArray:
    """Return the squared correlation of the hindcasts with the record, along `record_year`.

    A negative correlation counts as zero, since its square would look like skill.
    """
    correlation: xr.DataArray = xr.apply_ufunc(
        pearson_correlation,
        hindcast,
        record,
        input_core_dims=[["record_year"]] * 2,
        kwargs={"min_years": MIN_SKILL_YEARS},
    )
    meaning = "squared correlation of the leave-one-out hindcasts with what was observed"
    return (correlation.clip(min=0) ** 2).drop_attrs().assign_attrs(long_name=meaning)


def official_forecasts(source: ForecastSource | None, result: xr.Dataset) -> xr.DataArray:
    """As `exceedance_volume`, and NaN on the days that have none."""
    ours, year = result["exceedance_volume"], result.attrs["year"]
    official = xr.full_like(ours, np.nan).assign_attrs(long_name="official forecast")
    if source is None:
        return official
    theirs = with_observations(source, result["record"].rename("the job")).forecasts
    levels = quantiles_of(theirs.reindex(year=[year]), (1 - EXCEEDANCE_PERCENT / 100).round(6))
    official.data = levels[:, :, 0].reindex(site=ours["site"].data, issue=ours["issue"].data).data
    if official.isnull().all():
        log.warning(f"{source.name} has no forecast for these sites and days of water year {year}.")
    return official
