"""Run the tasks that an archive still lacks, then mark it complete."""

import json
import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store

from gpuens.archive.tiling import Tiling
from gpuens.archive.writing import Receipt, read_receipts, update_attributes
from gpuens.errors import InputError, counted
from gpuens.members.block import Recipe
from gpuens.predictors.inputs import Inputs
from gpuens.runs.clusters import Cluster
from gpuens.runs.task import Task, run_task

log = logging.getLogger(__name__)


def fill_archive(
    store: Store,
    inputs: Inputs,
    recipe: Recipe,
    backend: str,
    cluster: Cluster,
    progress: Callable[[int, int], None],
) -> None:
    stored: Any = zarr.open_group(store, mode="r+").attrs
    tiling = Tiling(**stored["tiling"])
    blocks = tiling.blocks
    receipts = read_receipts(store, blocks)
    pending = [block for block in blocks if block.name not in receipts]
    if receipts:
        log.info(f"Resuming: {len(receipts):,} of {counted(len(blocks), 'task')} already done.")
    progress(len(receipts), len(blocks))
    if pending:
        if stored["complete"]:
            update_attributes(store, complete=False)
        cluster.prepare(len(pending))
        tasks = (
            Task(block, inputs.for_sites(block.sites), recipe, store, backend) for block in pending
        )
        try:
            for done, _ in enumerate(cluster.run(run_task, tasks), len(receipts) + 1):
                progress(done, len(blocks))
        except KeyboardInterrupt:
            log.warning("Interrupted. With an output folder, the same command resumes the run.")
            raise
        receipts = read_receipts(store, blocks)
    if len(receipts) < len(blocks):
        raise InputError("The workers' results did not arrive: they must see the same folder.")
    if pending or not stored["complete"]:
        update_attributes(
            store,
            complete=True,
            backend=", ".join(sorted({receipt["backend"] for receipt in receipts.values()})),
            status_counts=json.dumps(_status_counts(tiling, receipts)),
        )


def _status_counts(tiling: Tiling, receipts: dict[str, Receipt]) -> dict[str, dict[str, int]]:
    by_site: dict[str, np.ndarray] = {}
    for block in tiling.blocks:
        for status, counts in receipts[block.name]["status_by_site"].items():
            by_site.setdefault(status, np.zeros(tiling.sites, int))[block.sites] += counts
    return {
        status: {"forecasts": int(counts.sum()), "sites": int(np.count_nonzero(counts))}
        for status, counts in by_site.items()
    }
