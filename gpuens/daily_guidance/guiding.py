"""`gpuens.guidance`."""

import shutil
from collections.abc import Callable
from contextlib import ExitStack
from os import PathLike
from pathlib import Path

import xarray as xr

from gpuens.daily_guidance.calibration import official_forecasts, year_to_date
from gpuens.data.job import EVERY_DAY, JobSource
from gpuens.errors import InputError
from gpuens.models.custom import UserFunction
from gpuens.plots.plotting import require_charts
from gpuens.products.guidance_tables import NOTICE, with_summary
from gpuens.runs.forecast import forecast_settings
from gpuens.runs.runner import ExecutionOptions, job_and_method
from gpuens.verification.sources import open_source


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
        from gpuens.daily_guidance.products import write_products

        write_products(result, Path(output), None if png is None else Path(png), progress)
    return result
