"""The run behind daily guidance: a year's forecasts, and the earlier years' hindcasts beside them.

One leave-one-out run makes both, so that each day's readings are prepared once. Only the earlier
years may be trained on, so the last year's fold is that of `forecast`. There are millions of
forecasts, so the archive keeps their points alone, and the last year's exceedance volumes.

The earlier years are hindcast without whatever the last one lacks on that day, so that their skill
is that of the model which made its forecast.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from gpuens.archive.encoding import ArrayFormat, shape_of
from gpuens.archive.layout import TaskArray
from gpuens.archive.tiling import Block
from gpuens.backends.base import Backend
from gpuens.data.calendar import issue_month_position, month_position
from gpuens.data.job import JobSpec
from gpuens.data.normals import EXCEEDANCE_PERCENT
from gpuens.errors import InputError
from gpuens.models.base import Method
from gpuens.models.ensemble import RunConfig
from gpuens.predictors.inputs import Inputs
from gpuens.runs.forecast import exceedance_volumes, read_available_issues
from gpuens.runs.hindcast import HindcastPlan, hindcast_block, plan_hindcast
from gpuens.runs.runner import ExecutionOptions, run_job
from gpuens.runs.tasks import BlockResult

KEPT = ("point", "status")


def run_guidance(
    job: JobSpec, method: Method, options: ExecutionOptions, years: tuple[int, int] | None
) -> xr.Dataset:
    """Run a job that has `forecast_settings`, and hindcast the earlier `years` too.

    The archive has `point` and `status` (site, issue, year), and `exceedance_volume` (site, issue,
    exceedance) and `is_trend_unknown` (site, issue) for the last year.
    """
    return run_job(job, method, options, _plan_guidance, partial(_read_with_past_years, years))


def no_forecast_error(year: int) -> InputError:
    """Word the refusal of a year that has too few before it."""
    return InputError(f"No site has a forecast for {year}: they lack years to learn from.")


def _read_with_past_years(
    years: tuple[int, int] | None, job: JobSpec
) -> tuple[JobSpec, xr.Dataset]:
    """Read a forecast's records, and widen it to the hindcast that knows no more years than it."""
    job, records = read_available_issues(job)
    first, year = int(records["year"][0]), records.attrs["forecast_years"][0]
    train_from, train_to = job.hindcast.train_years or (first, year)
    first, last = max(first, train_from), min(year - 1, train_to)
    if first > last:
        raise no_forecast_error(year)
    start = max(first, years[0]) if years and years[0] < last else first
    issues = job.issues
    if job.data.is_daily:  # nothing is forecast once every season is over
        end = month_position(records["season_end"]).max()
        issues = tuple(day for day in issues if issue_month_position(day) <= end)
    records = records.sel(year=slice(None, year))
    records = records.sel(issue=list(issues)) if "issue" in records.dims else records
    records.attrs = records.attrs | {"forecast_years": (start, year)}
    settings = {"years": (start, year), "train_years": (train_from, last)}
    return job.with_settings(validation="loo", issues=issues, **settings), records


@dataclass(frozen=True)
class GuidancePlan(HindcastPlan):
    """The plan of `run_guidance`. Each task has all of its sites' years."""

    def arrays(self) -> dict[str, TaskArray]:
        arrays = {name: array for name, array in super().arrays().items() if name in KEPT}
        sizes = {dimension: self.labels.sizes[dimension] for dimension in ("site", "issue")}
        sizes["exceedance"] = len(EXCEEDANCE_PERCENT)
        file_shape = shape_of(sizes, self.tiling.block_sizes)
        stored = ArrayFormat("exceedance_volume", sizes, np.dtype(np.float64), np.nan, file_shape)
        return arrays | {stored.name: TaskArray(stored, {})}

    def work(self, block: Block) -> Callable[[Backend], BlockResult]:
        return partial(
            _guidance_block, self.inputs.for_sites(block.sites), block.years, self.config
        )

    def block_bytes(self, block: Block) -> float:
        values = len(KEPT) * block.year_count + 2 * len(EXCEEDANCE_PERCENT)  # as float32
        return 4.0 * values * len(self.inputs.issues) * len(self.inputs.sites[block.sites])


def _plan_guidance(
    job: JobSpec, records: xr.Dataset, method: Method, _: int | None
) -> GuidancePlan:
    plan = plan_hindcast(job, records, method, records.sizes["year"], for_guidance=True)
    return GuidancePlan(**vars(plan))


def _guidance_block(
    inputs: Inputs, years: slice, config: RunConfig, backend: Backend
) -> BlockResult:
    result = latest = hindcast_block(inputs.as_in_last_year(), years, config, backend)
    kept = {name: result.variables[name] for name in KEPT}
    # Blanking changes the last year's forecast only where that learns from what its year lacks:
    # from a table's columns, from the season's months, or from the series in a Z-score index.
    has_indexed_series = config.method.searches_days and inputs.series_names
    if inputs.is_table or has_indexed_series or inputs.months_lost().any():
        latest = hindcast_block(inputs, slice(years.stop - 1, years.stop), config, backend)
        for name, values in kept.items():
            values[..., -1] = latest.variables[name][..., -1]
    members = latest.rows["volume"]
    site, issue, _ = np.unravel_index(members.cell, members.shape)
    volumes = np.full((*members.shape[:2], len(EXCEEDANCE_PERCENT)), np.nan)
    volumes[site, issue] = exceedance_volumes(members.values)
    status = kept["status"].reshape(len(inputs.sites), -1)
    return BlockResult(kept | {"exceedance_volume": volumes}, status, result.failures)
