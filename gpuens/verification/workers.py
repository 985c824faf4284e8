"""Spread the batches of sites that are to be scored over workers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import xarray as xr

from gpuens.archive.read import site_batches
from gpuens.runs.cluster import Cluster, check_workers
from gpuens.verification.sources import ForecastSource

Result = TypeVar("Result")


@dataclass(frozen=True)
class WorkerPool:
    """Where batches of sites are computed: in this process, on local workers or on a scheduler."""

    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        check_workers(self.count, self.scheduler)

    def map_sites(
        self,
        function: Callable[..., Result],
        sources: Sequence[ForecastSource],
        batches: Sequence[slice] = (),
    ) -> list[Result]:
        """Call `function(*forecasts)` on each batch of sites, and return the results in order.

        The sources must have the same sites. A task is sent where its forecasts are stored, and not
        their values. Forecasts in memory are scored in this process unless workers were asked for.
        By default the `batches` cover all of the sites.
        """
        batches = batches or max((site_batches(source.forecasts) for source in sources), key=len)
        is_stored = any(source.is_stored for source in sources)
        tasks = (
            (number, [source.forecasts.isel(site=sites) for source in sources])
            for number, sites in enumerate(batches)
        )
        workers = self.count if is_stored else (self.count or 0)
        with Cluster(workers, self.scheduler) as cluster:
            cluster.prepare(len(batches))
            results = dict(cluster.run(partial(_numbered, function), tasks))
        return [results[number] for number in range(len(batches))]


def _numbered(
    function: Callable[..., Result], task: tuple[int, list[xr.Dataset]]
) -> tuple[int, Result]:
    return task[0], function(*task[1])
