"""How a caller has a hindcast's members scored by the tasks that make them, with no second read."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import xarray as xr

from gpuens.archive.lock import Lock
from gpuens.archive.manifests import TaskManifest
from gpuens.archive.read import open_checked
from gpuens.archive.tiling import Block
from gpuens.runs.cluster import Cluster
from gpuens.runs.tasks import BlockResult, Task, run_task
from gpuens.runs.turns import take_turn


class BlockScorer(Protocol):
    """What a run asks of a scorer. Blocks that were stored earlier are never offered to it."""

    def start(self, archive: xr.Dataset) -> None:
        """Take the archive's labels and observations, before any task runs."""

    def for_block(self, block: Block) -> Callable[[BlockResult], Any]:
        """Return the function that scores a block. It is pickled, to be sent to a worker."""

    def collect(self, block: Block, scores: Any) -> None:
        """Take what that function returned."""


def run_tasks(
    cluster: Cluster, lock: Lock, tasks: Iterable[Task], scorer: BlockScorer | None
) -> Iterator[tuple[str, TaskManifest]]:
    """Run the tasks, and yield each block's name and manifest. A `scorer` collects their scores."""
    if scorer is None:
        yield from cluster.run(partial(run_task, lock), tasks)
        return
    scorer.start(open_checked(lock.store))
    pairs = ((task, scorer.for_block(task.block)) for task in tasks)
    for block, manifest, scores in cluster.run(partial(_run_and_score, lock), pairs):
        if scores is not None:
            scorer.collect(block, scores)
        yield block.name, manifest


def _run_and_score(
    lock: Lock, pair: tuple[Task, Callable[[BlockResult], Any]]
) -> tuple[Block, TaskManifest, Any]:
    """Store a block, and then score it. One that a worker stored before it died has no scores."""
    task, score = pair
    results: list[BlockResult] = []
    _, manifest = run_task(lock, replace(task, on_result=results.append))
    take_turn()
    return task.block, manifest, score(results[-1]) if results else None
