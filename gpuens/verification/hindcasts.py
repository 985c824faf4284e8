"""Score a hindcast as it runs: each task scores its own members, while they are in memory."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Generic

import numpy as np
import xarray as xr

from gpuens.archive.forecast_rows import ForecastRows
from gpuens.archive.read import site_batches
from gpuens.archive.tiling import Block
from gpuens.data.job import JobSource, JobSpec
from gpuens.models.base import Method
from gpuens.runs.hindcast import plan_hindcast
from gpuens.runs.runner import ExecutionOptions, job_and_method, run_job
from gpuens.runs.tasks import BlockResult
from gpuens.runs.unused_keys import log_keys_for_other_runs
from gpuens.verification.cases import Columns, Scorer, SiteLabels, Summary, joined
from gpuens.verification.groups import Groups
from gpuens.verification.metrics import Scoring
from gpuens.verification.sources import ForecastSource, archive_source
from gpuens.verification.verify import Verifier
from gpuens.verification.workers import WorkerPool

Preparation = Callable[[ForecastSource], tuple[ForecastSource, Scorer[Summary]]]


def hindcast_and_verify(
    job: JobSource,
    *,
    method: str | None = None,
    target: str | None = None,
    units: str | None = None,
    validation: str | None = None,
    members: int | None = None,
    seed: int | None = None,
    **execution: Any,
) -> tuple[xr.Dataset, Callable[[], xr.Dataset]]:
    """Run `gpuens.hindcast`, and return its result and a function that gives `verify`'s scores.

    They come apart, so that a run is still reported if it has nothing to score.
    """
    settings = {"validation": validation, "members": members, "seed": seed}
    spec, chosen = job_and_method(job, method, {"target": target, "units": units}, settings)
    log_keys_for_other_runs("hindcast", spec, chosen)

    def verifier_of(source: ForecastSource) -> Verifier:
        return Verifier(Groups.of(source.forecasts, "issue", repeats=True), Scoring())

    def scores() -> xr.Dataset:
        summaries = hindcast.summaries(archive)
        return verifier_of(hindcast.source).scores(summaries, hindcast.source)

    options = ExecutionOptions(**execution)
    hindcast = ScoredHindcast(options, lambda source: (source, verifier_of(source)))
    archive = hindcast.run(spec, chosen)
    return archive, scores


class ScoredHindcast(Generic[Summary]):
    """A hindcast that is its own `BlockScorer`. Its `summaries` are those of reading it later.

    A task sends back a few numbers for each forecast. They are kept only until the rest of their
    batch of sites has arrived. `prepare` is given the new archive, and returns it with the
    observations to score against, and the scorer.
    """

    source: ForecastSource
    scorer: Scorer[Summary]

    def __init__(self, options: ExecutionOptions, prepare: Preparation[Summary]) -> None:
        self.options, self.prepare = options, prepare
        self.batches: list[slice] = []
        self.arrived: defaultdict[int, list[tuple[Block, list[Columns]]]] = defaultdict(list)
        self.finished: dict[int, Summary] = {}

    def run(self, job: JobSpec, method: Method) -> xr.Dataset:
        """Run the hindcast, and return what `gpuens.hindcast` does."""
        return run_job(job, method, replace(self.options, scorer=self), plan_hindcast)

    def start(self, archive: xr.Dataset) -> None:
        source = archive_source(str(self.options.output), archive, is_stored=True)
        self.source, self.scorer = self.prepare(source)
        self.batches = site_batches(self.source.forecasts)

    def for_block(self, block: Block) -> Callable[[BlockResult], list[Columns]]:
        sites = self.batches[self._batch_of(block)]
        labels = SiteLabels.of(self.source.forecasts.isel(site=sites))
        return partial(
            _score_block, self.scorer, labels, block.sites.start - sites.start, block.years.start
        )

    def collect(self, block: Block, scores: list[Columns]) -> None:
        number, forecasts = self._batch_of(block), self.source.forecasts
        sites, arrived = self.batches[number], self.arrived[number]
        arrived.append((block, scores))
        site_years = (sites.stop - sites.start) * forecasts.sizes["year"]
        if sum(block.size for block, _ in arrived) == site_years:
            cases = joined(part for _, parts in self.arrived.pop(number) for part in parts)
            self.finished[number] = self.scorer.summarize(forecasts.isel(site=sites), cases)

    def summaries(self, archive: xr.Dataset) -> list[Summary]:
        """Give every batch's summary once the run is over. Those with an earlier block are read."""
        if not self.batches:  # there was nothing left to run
            self.start(archive)
        if left := [number for number in range(len(self.batches)) if number not in self.finished]:
            pool = WorkerPool(self.options.workers, self.options.scheduler)
            read = pool.map_sites(self.scorer, [self.source], [self.batches[n] for n in left])
            self.finished.update(zip(left, read, strict=True))
        return [self.finished[number] for number in range(len(self.batches))]

    def _batch_of(self, block: Block) -> int:
        return bisect_right(self.batches, block.sites.start, key=lambda sites: sites.start) - 1


def _score_block(
    scorer: Scorer[Summary],
    labels: SiteLabels,
    first_site: int,
    first_year: int,
    block: BlockResult,
) -> list[Columns]:
    """Score a block on its worker. It starts at those positions among the `labels`."""
    members = block.rows["volume"]
    site, issue, year, *repeat = cells = np.unravel_index(members.cell, members.shape)
    index = (site + first_site, issue, year + first_year, *repeat)
    rows = ForecastRows(index, members.values, block.variables["in_training"][cells])
    return scorer.score_rows(labels, rows)
