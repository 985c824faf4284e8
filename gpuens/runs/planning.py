"""A job, read and cut into tasks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gpuens.archive.layout import allocate, archive_labels
from gpuens.archive.root import ROOT
from gpuens.archive.tiling import MEMBER_BYTES, Block, Tiling, plan_tiling
from gpuens.job.schema import Job
from gpuens.members.block import Recipe
from gpuens.members.variables import extra_sizes, kept_variables
from gpuens.models.interface import Method
from gpuens.predictors.as_of import inputs_as_of_issues
from gpuens.predictors.folds import DROPPED_SHARE
from gpuens.predictors.inputs import Inputs
from gpuens.runs.provenance import provenance
from gpuens.runs.task import Task

SIGN_AND_EXPONENT_BITS = 9
STORED_SHARE = 0.9  # of the members' bytes; their exponents compress, and nothing else
BYTES_A_FORECAST = 64  # of all the other variables, compressed
BYTES_A_FILE = 4096


@dataclass(frozen=True)
class Plan:
    inputs: Inputs
    recipe: Recipe
    labels: xr.Dataset
    tiling: Tiling
    attributes: Mapping[str, Any]

    @cached_property
    def layout(self) -> dict[str, bytes]:
        return allocate(self.labels, self.recipe, self.tiling, self.attributes)

    @property
    def member_bytes(self) -> int:
        members = _members_a_year(self.inputs, self.recipe)
        return self.tiling.sites * self.tiling.years * members * MEMBER_BYTES

    def task(self, block: Block, backend: str) -> Task:
        keys = [f"{name}/{ROOT}" for name in kept_variables(self.recipe.extra_sizes)]
        metadata = {key: self.layout[key] for key in keys}
        return Task(block, self.inputs.for_sites(block.sites), self.recipe, backend, metadata)

    def stored_bytes(self, blocks: list[Block]) -> int:
        """About what those blocks will take. Forecasts that are missing compress to nothing."""
        settings, inputs = self.recipe.settings, self.inputs
        has_outcome = ~np.isnan(inputs.outcome)
        live_issues = inputs.season_open.sum(axis=1) * has_outcome.any(axis=1)
        forecasts = float(sum(live_issues[b.sites].sum() * b.year_count for b in blocks))
        if self.recipe.repeat_shape:
            # A tenth is rounded to whole years, and the blank ones take a little room too.
            forecasts *= settings.repeats * (DROPPED_SHARE + 0.03)
        member = MEMBER_BYTES * STORED_SHARE
        if settings.keep_bits:
            member = min(member, (SIGN_AND_EXPONENT_BITS + settings.keep_bits) / 8)
        files = len(blocks) * (len(kept_variables(self.recipe.extra_sizes)) + 1)
        each = settings.members * member + BYTES_A_FORECAST
        return int(forecasts * each) + files * BYTES_A_FILE


def make_plan(job: Job, records: xr.Dataset, method: Method, year_block: int | None) -> Plan:
    settings, inputs = job.hindcast, inputs_as_of_issues(records, job, method.searches_days)
    method.check(inputs)
    first, last = (int(year - inputs.years[0]) for year in records.attrs["forecast_years"])
    sizes = extra_sizes(inputs, settings.members, method.states_bounds)
    recipe = Recipe(method, settings, slice(first, last + 1), sizes)
    members = _members_a_year(inputs, recipe)
    return Plan(
        inputs,
        recipe,
        archive_labels(records, inputs, recipe),
        plan_tiling(len(inputs.sites), last + 1 - first, members, year_block),
        provenance(job, records, method.fingerprint()),
    )


def _members_a_year(inputs: Inputs, recipe: Recipe) -> int:
    return len(inputs.issues) * math.prod(recipe.repeat_shape) * recipe.settings.members
