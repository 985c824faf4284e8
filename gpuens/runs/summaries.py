"""Runs that keep only a summary of each forecast, for daily guidance, which has millions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from gpuens.archive.encoding import ArrayFormat, shape_of
from gpuens.archive.layout import TaskArray
from gpuens.archive.tiling import Block
from gpuens.backends.base import Backend
from gpuens.data.job import JobSpec
from gpuens.data.normals import EXCEEDANCE_PERCENT
from gpuens.models.base import Method
from gpuens.runs.forecast import exceedance_volumes, plan_forecast
from gpuens.runs.hindcast import HindcastPlan, plan_hindcast
from gpuens.runs.tasks import BlockResult

Summary = Literal["point", "exceedance_volume"]


@dataclass(frozen=True)
class SummaryPlan(HindcastPlan):
    """The plan of a hindcast whose archive has one `summary` of each forecast, and its status."""

    summary: Summary

    def arrays(self) -> dict[str, TaskArray]:
        arrays = super().arrays()
        kept = arrays["point"]
        if self.summary == "exceedance_volume":
            sizes = {**kept.format.sizes, "exceedance": len(EXCEEDANCE_PERCENT)}
            file_shape = shape_of(sizes, self.tiling.block_sizes)
            stored = ArrayFormat(self.summary, sizes, np.dtype(np.float64), np.nan, file_shape)
            kept = TaskArray(stored, {})
        return {self.summary: kept, "status": arrays["status"]}

    def work(self, block: Block) -> Callable[[Backend], BlockResult]:
        return partial(_summarize, super().work(block), self.summary)

    def block_bytes(self, block: Block) -> float:
        return block.size * len(self.inputs.issues) * (8 * len(EXCEEDANCE_PERCENT) + 1)


def plan_exceedance(
    job: JobSpec, records: xr.Dataset, method: Method, year_block: int | None
) -> SummaryPlan:
    """Plan a forecast of which only the exceedance volumes are kept."""
    plan = plan_forecast(job, records, method, year_block, without=("element",))
    return SummaryPlan(**vars(plan), summary="exceedance_volume")


def plan_points(
    job: JobSpec, records: xr.Dataset, method: Method, year_block: int | None
) -> SummaryPlan:
    """Plan a hindcast of which only the point forecasts are kept, so that it draws no members."""
    plan = plan_hindcast(job, records, method, year_block, without=("element", "member"))
    return SummaryPlan(**vars(plan), summary="point")


def _summarize(
    work: Callable[[Backend], BlockResult], summary: Summary, backend: Backend
) -> BlockResult:
    result = work(backend)
    if summary == "point":
        values = result.variables["point"]
    else:
        members = result.rows["volume"]
        values = np.full((*members.shape, len(EXCEEDANCE_PERCENT)), np.nan)
        values.reshape(-1, values.shape[-1])[members.cell] = exceedance_volumes(members.values)
    return replace(
        result, variables={summary: values, "status": result.variables["status"]}, rows={}
    )
