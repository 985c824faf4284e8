"""A hindcast's tasks: each a batch of sites × a block of years."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from gpuens.archive.layout import TaskArray, archive_labels, task_arrays
from gpuens.archive.tiling import MEMBER_BYTES, Block, plan_tiling
from gpuens.archive.write import rounded_to_bits
from gpuens.backends.base import Backend
from gpuens.data.job import JobSpec
from gpuens.models.base import Method
from gpuens.models.ensemble import RunConfig, compute_isolating_failures
from gpuens.models.variables import extra_sizes
from gpuens.predictors.folds import DROPPED_SHARE
from gpuens.predictors.inputs import Inputs
from gpuens.predictors.issue_dates import inputs_as_of_issues
from gpuens.runs.planning import STORED_SHARE, Plan
from gpuens.runs.provenance import provenance
from gpuens.runs.task import Computed

SIGN_AND_EXPONENT_BITS = 9
BYTES_A_FORECAST = 64  # of all the other variables, compressed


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
