"""`gpuens.hindcast`: from a job to a finished archive."""

import json
import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import MemoryStore

from gpuens.archive.durable_store import DurableStore
from gpuens.archive.layout import allocate
from gpuens.archive.location import archive_attributes, fresh_store, is_vacant
from gpuens.archive.tiling import MEMBER_BYTES, Tiling, plan_tiling
from gpuens.archive.writing import Receipt, read_receipts, update_attributes
from gpuens.backends.choice import choose_backend
from gpuens.errors import InputError, counted
from gpuens.job.loading import JobSource, load_job
from gpuens.members.block import Recipe
from gpuens.members.variables import extra_sizes
from gpuens.models.registry import method_named
from gpuens.predictors.as_of import inputs_as_of_issues
from gpuens.predictors.inputs import Inputs
from gpuens.records.reading import read_records
from gpuens.runs.clusters import as_finished, available_cores, local_cluster, remote_cluster
from gpuens.runs.provenance import provenance, refuse_unless_same_run
from gpuens.runs.task import Task, run_task

LARGEST_IN_MEMORY_BYTES = 4 << 30

log = logging.getLogger(__name__)


def hindcast(
    job: JobSource,
    output: str | PathLike[str] | None = None,
    *,
    target: str | None = None,
    units: str | None = None,
    method: str | None = None,
    validation: str | None = None,
    members: int | None = None,
    seed: int | None = None,
    backend: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    year_block: int | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> xr.Dataset:
    """Replay a forecast method over past years, and return the archive of ensembles.

    `job` is a TOML file, a dictionary with the same keys, or a table with `target` naming the
    column to forecast. `target`, `units`, `method`, `validation`, `members` and `seed` replace the
    job's own values. The other arguments change how the work is done, and never its result.

    With an `output` folder, tasks run on a local Dask cluster of `workers`, or at `scheduler`, and
    the same call resumes an unfinished archive. Without one, the work is done in this process and
    kept in memory. `progress` is called with the numbers of finished and of all tasks.
    """
    checked = load_job(
        job,
        data={"target": target, "units": units},
        hindcast={"method": method, "validation": validation, "members": members, "seed": seed},
    )
    settings, chosen_method = checked.hindcast, method_named(checked.hindcast.method)
    _check_execution(output, workers, scheduler, year_block)
    if scheduler is None:  # a remote worker may have what this machine lacks
        chosen = choose_backend(backend).name
        backend = chosen if backend == "auto" else backend
    path = None if output is None else Path(output).resolve()
    stored = None if path is None else _stored_attributes(path)

    records = read_records(checked)
    inputs = inputs_as_of_issues(records, checked)
    first, last = (int(year - inputs.years[0]) for year in records.attrs["forecast_years"])
    sizes = extra_sizes(inputs, settings.members)
    recipe = Recipe(chosen_method, settings, slice(first, last + 1), sizes)
    attributes = provenance(checked, records)

    members_a_year = len(inputs.issues) * math.prod(recipe.repeat_shape) * settings.members
    tiling = plan_tiling(len(inputs.sites), last + 1 - first, members_a_year, year_block)
    store: Store = MemoryStore() if path is None else DurableStore(path)
    if path is None:
        _check_fits_in_memory(tiling.sites * tiling.years * members_a_year * MEMBER_BYTES)
        allocate(store, records, inputs, recipe, tiling, attributes)
    elif stored is None or overwrite:
        with fresh_store(path) as fresh:
            allocate(fresh, records, inputs, recipe, tiling, attributes)
    else:
        refuse_unless_same_run(path, stored, attributes)
    del records  # the daily records dwarf all else that the client holds

    _fill(store, inputs, recipe, backend, 0 if path is None else workers, scheduler, progress)
    archive: xr.Dataset = xr.open_zarr(store if path is None else path, chunks=None)
    return archive.load() if path is None else archive


def _check_execution(
    output: object, workers: int | None, scheduler: str | None, year_block: int | None
) -> None:
    for name, value in (("workers", workers), ("year block", year_block)):
        if value is not None and not (isinstance(value, int | np.integer) and value >= 1):
            raise InputError(f"The {name} must be a whole number, 1 or more, not {value!r}.")
    if workers and scheduler:
        raise InputError("Give either a number of local workers or a scheduler, not both.")
    if scheduler and output is None:
        raise InputError("A scheduler's workers need an output folder to write to.")
    if "://" in str(output):
        raise InputError(f"{output}: an archive must be a folder on a disk.")


def _check_fits_in_memory(size: int) -> None:
    if size > LARGEST_IN_MEMORY_BYTES:
        raise InputError(
            f"The members would take {size / 2**30:,.1f} GB, over the limit of "
            f"{LARGEST_IN_MEMORY_BYTES >> 30} GB in memory. Give an output folder."
        )


def _stored_attributes(path: Path) -> dict[str, Any] | None:
    stored = archive_attributes(path)
    if stored is None and not is_vacant(path):
        raise InputError(
            f"{path} exists and is not a gpuens archive, so it is left alone, even with "
            "--overwrite. Choose another output."
        )
    return stored


def _fill(
    store: Store,
    inputs: Inputs,
    recipe: Recipe,
    backend: str,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], None] | None,
) -> None:
    """Run the tasks that have no receipt. No workers means in this process."""
    stored: Any = zarr.open_group(store, mode="r+").attrs
    blocks = Tiling(**stored["tiling"]).blocks
    receipts = read_receipts(store, blocks)
    pending = [block for block in blocks if block.name not in receipts]
    if receipts:
        log.info(f"Resuming: {len(receipts):,} of {counted(len(blocks), 'task')} already done.")
    if stored["complete"] and not pending:
        return
    if stored["complete"]:
        update_attributes(store, complete=False)
    if workers is None and scheduler is None:
        workers = min(available_cores(), len(pending)) if len(pending) > 1 else 0

    tasks = (
        Task(block, inputs.for_sites(block.sites), recipe, store, backend) for block in pending
    )
    with ExitStack() as stack:
        finished: Iterator[Receipt] = map(run_task, tasks)
        if pending and scheduler:
            finished = as_finished(stack.enter_context(remote_cluster(scheduler)), run_task, tasks)
        elif pending and workers:
            cluster = local_cluster(min(workers, len(pending)))
            finished = as_finished(stack.enter_context(cluster), run_task, tasks)
        report = progress or (lambda done, total: None)
        report(len(receipts), len(blocks))
        for done, _ in enumerate(finished, len(receipts) + 1):
            report(done, len(blocks))

    receipts = read_receipts(store, blocks)
    if len(receipts) < len(blocks):
        raise InputError(
            "The workers' results did not arrive: they must see the same output folder."
        )
    by_site: dict[str, np.ndarray] = {}
    for block in blocks:
        for status, counts in receipts[block.name]["status_by_site"].items():
            by_site.setdefault(status, np.zeros(len(inputs.sites), int))[block.sites] += counts
    update_attributes(
        store,
        complete=True,
        backend=", ".join(sorted({receipt["backend"] for receipt in receipts.values()})),
        status_counts=json.dumps(
            {
                status: {"forecasts": int(counts.sum()), "sites": int(np.count_nonzero(counts))}
                for status, counts in by_site.items()
            }
        ),
    )
