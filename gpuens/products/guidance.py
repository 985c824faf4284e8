"""`gpuens.guidance`: the year to date, forecast anew for each day, as the NRCS presents it."""

from __future__ import annotations

import json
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
from gpuens.data.quality.flags import flags_as_json, stored_flags
from gpuens.data.quality.outages import OLD_VALUES, Outage, stored_outages
from gpuens.data.seasons import Seasons, seasons_of
from gpuens.errors import InputError
from gpuens.models.base import Method
from gpuens.models.custom import UserFunction
from gpuens.models.variables import Status
from gpuens.predictors.issue_dates import ELEMENTS
from gpuens.products.guidance_tables import NOTICE, with_summary
from gpuens.products.plots.plot import require_charts
from gpuens.runs.forecast import forecast_settings, with_exceedance
from gpuens.runs.guidance import no_forecast_error, run_guidance
from gpuens.runs.runner import ExecutionOptions, job_and_method
from gpuens.runs.unused_keys import log_keys_for_other_runs
from gpuens.verification.agreement import season_clash
from gpuens.verification.arithmetic import pearson_correlation
from gpuens.verification.distributions import quantiles_of
from gpuens.verification.observations import with_observations
from gpuens.verification.sources import ForecastSource, open_source

MIN_SKILL_YEARS = 5
OUTLOOK = (
    "exceedance_volume",
    "percent_of_normal",
    "normal",
    "normal_period",
    "status",
    "is_trend_unknown",
)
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
    """Forecast every day of a water year so far, in the manner of the NRCS's daily guidance.

    Each day's forecast is that of `forecast`. A leave-one-out hindcast of the earlier years gives
    that day's skill. Every call computes the whole year to date, so it picks up revised data. A
    job with no daily records keeps its own issue dates.

    Parameters
    ----------
    job : str, path or dict
        A TOML job file, a dictionary with the same keys, or a table with a row for each year.
    output : str or path, optional
        A folder for `index.html`, `summary.csv` and a workbook for each site. It needs the
        `report` extra. By default nothing is written.
    year : int, optional
        The water year. By default the present one.
    issue : str, optional
        The last day to forecast, as "MM-DD". By default the last that the data reach.
    official : str or path, optional
        A table of forecasts, as `verify` takes them, to show beside these.
    png : str or path, optional
        A folder for each site's plots. It needs `output`.
    target : str, optional
        The column to forecast, in place of the job's. It is required if `job` is a table.
    units : str, optional
        The target's unit, such as "kaf", if neither the job nor the column's name gives it.
    method : str or callable, optional
        A forecast method, as `hindcast` lists them. By default the job's, or "blend".
    members : int, optional
        The number of evenly spaced quantiles between which the exceedance volumes are
        interpolated. By default the job's, or 1,000.
    seed : int, optional
        The seed of a callable `method`'s random draws, 0 or more. By default the job's, or 0. A
        built-in method's guidance does not depend on it.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        What computes: a GPU, the compiled CPU kernels, or plain NumPy, as in `hindcast`.
    workers : int, optional
        How many tasks run at once on this machine, or the number of Slurm jobs, as in `hindcast`.
    scheduler : str, optional
        The address of a running Dask scheduler, or "slurm". Either needs an `output` that every
        worker can see.
    progress : callable, optional
        Called as `progress(done, total)` as each stage of the work advances.

    Returns
    -------
    xarray.Dataset
        - `exceedance_volume` (site, issue, exceedance): the volumes with a 90, 70, 50, 30 and 10%
          probability of being exceeded. 90% is the dry end.
        - `official`: the same from the official forecasts, and NaN on the days that have none.
        - `normal`, `normal_period` (site): the median of past years, as in `forecast`, and the
          first and last of those years, such as "1991-2020".
        - `percent_of_normal`, `skill`, `status` (site, issue): 100 × the median forecast / the
          normal; the skill; and the status code, as in an archive.
        - `hindcast` (site, issue, record_year), `record` (site, record_year): the earlier years'
          point forecasts, and what was observed.
        - `latest`, `change` (site): the last issue date with a forecast, and the change in the
          percent of normal over the week up to it. It is NaN where missing data may be the
          cause.

        The attributes `outages` and `data_end` are as in `forecast`, and `quality_flags` has the
        year's faults, as JSON. The coordinate `station` (site, slot) names each site's stations.

    Raises
    ------
    InputError
        If a file or an argument is invalid, the year's data reach no issue date, or no site has
        enough years to learn from.
    RunError
        If the method, a worker or the disk fails.

    Notes
    -----
    Skill is max(r, 0)², where r is Pearson's correlation of `hindcast` with `record`. It needs
    five years. Hindcasts with no information correlate negatively, since leaving out a wet year
    lowers the mean of the rest, and squaring that would look like skill. The hindcasts do
    without any input that this year lacks on that day, and climatology has no skill.

    References
    ----------
    NRCS, Development and Interpretation of Daily Seasonal Water Supply Forecasts. Technical note.

    Examples
    --------
    >>> import gpuens
    >>> import numpy as np
    >>> import pandas as pd
    >>> random = np.random.default_rng(0)
    >>> snow = random.uniform(10, 30, 25)
    >>> flow = 5 * snow + random.normal(0, 10, 25)
    >>> table = pd.DataFrame({"year": range(2000, 2025), "swe_in": snow, "flow_kaf": flow})
    >>> table.to_csv("river.csv", index=False)
    >>> result = gpuens.guidance("river.csv", target="flow_kaf", year=2024, method="ols", workers=1)
    >>> result["exceedance"].values.tolist()
    [90, 70, 50, 30, 10]
    >>> result["skill"].sel(issue="04-01").item() > 0.8
    True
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
    log_keys_for_other_runs("guidance", loaded, chosen)
    if "title" not in loaded.model_fields_set:
        loaded = loaded.model_copy(update={"title": "Seasonal streamflow guidance"})
    issues = EVERY_DAY if loaded.data.is_daily else loaded.issues
    so_far = EVERY_DAY[: EVERY_DAY.index(issue) + 1] if issue else EVERY_DAY
    if not (issues := tuple(day for day in issues if day in so_far)):
        raise InputError(f"The job has no issue date up to {issue}.")
    official_source = None if official is None else open_source(official)
    scratch = None if output is None else Path(output, ".gpuens-scratch")
    options = ExecutionOptions(scratch, backend, workers, scheduler, None, bool(scratch), progress)
    with ExitStack() as stack:
        if scratch:
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        forecast = loaded.with_settings(issues=issues, **forecast_settings(year))
        result, seasons = year_to_date(forecast, chosen, options, loaded.hindcast.years)
    result["official"] = official_forecasts(official_source, result, seasons)
    result = with_summary(result).assign_attrs(notice=NOTICE)
    if output is not None:
        from gpuens.products.pages.guidance import write_products

        write_products(result, Path(output), None if png is None else Path(png), progress)
    return result


def year_to_date(
    job: JobSpec, method: Method, options: ExecutionOptions, years: tuple[int, int] | None
) -> tuple[xr.Dataset, Seasons]:
    """Run the forecast `job`, with a hindcast of the earlier `years` for each day's skill.

    The sites' seasons are returned too.
    """
    archive = run_guidance(job, method, options, years)
    volumes = archive["exceedance_volume"].to_numpy()[:, :, None]
    outlook = with_exceedance(archive.isel(year=[-1]), volumes)
    outlook = outlook.assign_coords(date=("issue", issue_dates(outlook)[:, 0])).isel(year=0)
    year = int(outlook["year"])
    is_made = outlook["exceedance_volume"].notnull().any(["site", "exceedance"]).to_numpy()
    if not is_made.any():
        raise no_forecast_error(year)
    outlook = outlook.isel(issue=is_made)
    record = outlook["record"].sel(record_year=slice(None, year - 1)).compute()
    others = [name for name in outlook.coords if name not in (*outlook.dims, *SITE_LABELS, "date")]
    result = outlook[list(OUTLOOK)].assign(record=record).drop_vars(others, errors="ignore")
    if "station" in archive.coords:
        result.coords["station"] = archive["station"].variable

    last = min(year - 1, (job.hindcast.train_years or (year, year))[1])
    past = archive[["point", "status"]].reset_coords(drop=True).compute()
    past = past.sel(issue=is_made, year=slice(None, last))
    hindcast = past["point"].where((past["status"] == Status.OK) & (result["status"] == Status.OK))
    result["hindcast"] = hindcast.rename(year="record_year").reindex_like(record)
    skill = hindcast_skill(result["hindcast"], result["record"])
    result["skill"] = _held_while_stale(skill, stored_outages(outlook.attrs))
    kept = {
        name: outlook.attrs[name] for name in ("title", "method", "history", "outages", "data_end")
    }
    kept["quality_flags"] = flags_as_json(f for f in stored_flags(outlook.attrs) if f.year == year)
    kept["failed_sites"] = _failed_forecasts(outlook)
    result = result.compute().drop_attrs(deep=False).assign_attrs(kept, year=year)
    return result, seasons_of(archive)


def _held_while_stale(skill: xr.DataArray, outages: list[Outage]) -> xr.DataArray:
    """Keep the skill (site, issue) from rising on readings that only the earlier years have."""
    held, dates = skill.copy(), np.datetime_as_string(skill["date"].to_numpy(), "D")
    for outage in outages:
        days = np.flatnonzero(
            (dates >= outage.first_issue_date) & (dates <= outage.last_issue_date)
        )
        if outage.state in OLD_VALUES and outage.input in ELEMENTS and len(days) and days[0]:
            own = held.data[skill.indexes["site"].get_loc(outage.site)]
            own[days] = np.minimum(own[days], own[days[0] - 1])
    return held


def _failed_forecasts(outlook: xr.Dataset) -> str:
    """Leave out of `failed_sites` those that failed in the earlier years alone."""
    has_failed = (outlook["status"] == Status.FAILED).any("issue").to_series()
    causes = json.loads(outlook.attrs["failed_sites"])
    return json.dumps({site: cause for site, cause in causes.items() if has_failed[site]})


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


def official_forecasts(
    source: ForecastSource | None, result: xr.Dataset, seasons: Seasons
) -> xr.DataArray:
    """Lay out the official forecasts as `exceedance_volume`, with NaN on the days without.

    Those of another season than the site's are left out, since they are of another volume.
    """
    ours, year = result["exceedance_volume"], result.attrs["year"]
    official = xr.full_like(ours, np.nan).assign_attrs(long_name="official forecast")
    if source is None:
        return official
    theirs = with_observations(source, result["record"].rename("the job")).forecasts
    levels = quantiles_of(theirs.reindex(year=[year]), (1 - EXCEEDANCE_PERCENT / 100).round(6))
    official.data = levels[:, :, 0].reindex(site=ours["site"].data, issue=ours["issue"].data).data
    if official.isnull().all():
        log.warning(f"{source.name} has no forecast for these sites and days of water year {year}.")
    if clash := season_clash(seasons, "the guidance", seasons_of(theirs), source.name):
        sites, message = clash
        log.warning(f"{message} Those official forecasts are left out.")
        official.loc[{"site": sites}] = np.nan
    return official
