"""Spread work on stored forecasts over Dask workers, a batch of whole sites to a task."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import xarray as xr

from gpuens.archive.read import site_batches
from gpuens.runs.cluster import Cluster, check_workers
from gpuens.scores.sources import ForecastSource

Result = TypeVar("Result")


@dataclass(frozen=True)
class WorkerPool:
    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        check_workers(self.count, self.scheduler)

    def map_sites(
        self, function: Callable[..., Result], sources: Sequence[ForecastSource]
    ) -> list[Result]:
        """`function(*forecasts)` for each batch, in order. The sources have the same sites.

        A task is sent where its forecasts are stored, and not their values.
        """
        batches = max((site_batches(source.forecasts) for source in sources), key=len)
        is_stored = any(source.is_stored for source in sources)
        tasks = (
            (number, [source.forecasts.isel(site=sites) for source in sources])
            for number, sites in enumerate(batches)
        )
        with Cluster(self.count if is_stored else self.count or 0, self.scheduler) as cluster:
            cluster.prepare(len(batches))
            results = dict(cluster.run(partial(_numbered, function), tasks))
        return [results[number] for number in range(len(batches))]


def _numbered(
    function: Callable[..., Result], task: tuple[int, list[xr.Dataset]]
) -> tuple[int, Result]:
    return task[0], function(*task[1])
