"""A year's forecasts by day, beside each day's hindcasts of the years before it."""

import logging
from collections.abc import Callable

import numpy as np
import xarray as xr

from gpuens.data.calendar import issue_dates
from gpuens.data.job import JobSpec
from gpuens.data.normals import EXCEEDANCE_PERCENT
from gpuens.errors import InputError
from gpuens.models.base import Method
from gpuens.models.variables import Status
from gpuens.runs.forecast import forecast_job
from gpuens.runs.hindcast import plan_hindcast
from gpuens.runs.runner import ExecutionOptions, run_job
from gpuens.verification.distributions import quantiles_of
from gpuens.verification.sources import ForecastSource, with_observations

MIN_SKILL_YEARS = 5
OUTLOOK = ("exceedance_volume", "percent_of_normal", "normal", "status")
SITE_LABELS = ("site_name", "latitude", "longitude")

log = logging.getLogger(__name__)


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
    result["hindcast"] = hindcast.rename(year="record_year").reindex_like(record)
    result["skill"] = _skill(result["hindcast"], result["record"])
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


def _skill(hindcast: xr.DataArray, record: xr.DataArray) -> xr.DataArray:
    """A negative correlation is no skill, though its square would look like some."""
    has_both = hindcast.notnull() & record.notnull()
    years = has_both.sum("record_year")
    x, y = (
        paired - paired.sum("record_year") / np.maximum(years, 1)
        for paired in (hindcast.where(has_both), record.where(has_both))
    )
    spread = (x * x).sum("record_year") * (y * y).sum("record_year")
    skill = (x * y).sum("record_year").clip(0) ** 2 / spread.where(spread > 0)
    meaning = "squared correlation of the leave-one-out hindcasts with what was observed"
    return skill.where(years >= MIN_SKILL_YEARS).drop_attrs().assign_attrs(long_name=meaning)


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
