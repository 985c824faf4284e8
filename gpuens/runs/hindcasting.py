"""`gpuens.hindcast`: from a job to a finished archive."""

import math
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from zarr.abc.store import Store
from zarr.storage import MemoryStore

from gpuens.archive.durable_store import DurableStore
from gpuens.archive.layout import allocate
from gpuens.archive.location import archive_attributes, fresh_store, is_vacant
from gpuens.archive.tiling import MEMBER_BYTES, plan_tiling
from gpuens.backends.choice import check_backend_name, choose_backend
from gpuens.errors import InputError
from gpuens.job.loading import JobSource, load_job
from gpuens.job.schema import Job
from gpuens.members.block import Recipe
from gpuens.members.variables import extra_sizes
from gpuens.models.interface import Method
from gpuens.models.registry import method_named
from gpuens.predictors.as_of import inputs_as_of_issues
from gpuens.predictors.inputs import Inputs
from gpuens.records.reading import read_records
from gpuens.runs.clusters import FEWEST_TASKS_FOR_A_CLUSTER, Cluster
from gpuens.runs.filling import fill_archive
from gpuens.runs.provenance import provenance, refuse_unless_same_run

LARGEST_IN_MEMORY_BYTES = 4 << 30
LARGE_INPUT_BYTES = 5 << 20  # reading this much takes as long as starting the workers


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
    chosen_method = method_named(checked.hindcast.method)
    _check_execution(output, workers, scheduler, year_block)
    check_backend_name(backend)
    threads = 1
    if scheduler is None:  # a remote worker may have what this machine lacks
        chosen = choose_backend(backend, checked.hindcast.precision)
        backend, threads = chosen.name, chosen.tasks_at_once
    path = None if output is None else Path(output).resolve()
    stored = None if path is None else _stored_attributes(path)

    with Cluster(0 if path is None else workers, scheduler, threads) as cluster:
        if scheduler or (_has_large_inputs(checked) and (stored is None or overwrite)):
            cluster.prepare(FEWEST_TASKS_FOR_A_CLUSTER)
        store, inputs, recipe = _open_run(
            checked, chosen_method, path, None if overwrite else stored, year_block
        )
        fill_archive(store, inputs, recipe, backend, cluster, progress or (lambda *_: None))
    archive: xr.Dataset = xr.open_zarr(store if path is None else path, chunks=None)
    return archive.load() if path is None else archive


def _has_large_inputs(job: Job) -> bool:
    files = [path for path in job.data.files.values() if path.is_file()]
    return sum(path.stat().st_size for path in files) > LARGE_INPUT_BYTES


def _open_run(
    job: Job,
    method: Method,
    path: Path | None,
    resumed: dict[str, Any] | None,
    year_block: int | None,
) -> tuple[Store, Inputs, Recipe]:
    """Read the inputs, and allocate the archive unless one with these attributes is `resumed`."""
    records, settings = read_records(job), job.hindcast
    inputs = inputs_as_of_issues(records, job)
    first, last = (int(year - inputs.years[0]) for year in records.attrs["forecast_years"])
    recipe = Recipe(method, settings, slice(first, last + 1), extra_sizes(inputs, settings.members))
    attributes = provenance(job, records)

    members_a_year = len(inputs.issues) * math.prod(recipe.repeat_shape) * settings.members
    tiling = plan_tiling(len(inputs.sites), last + 1 - first, members_a_year, year_block)
    if path is None:
        _check_fits_in_memory(tiling.sites * tiling.years * members_a_year * MEMBER_BYTES)
        allocate(store := MemoryStore(), records, inputs, recipe, tiling, attributes)
        return store, inputs, recipe
    if resumed:
        refuse_unless_same_run(path, resumed, attributes)
    else:
        with fresh_store(path) as fresh:
            allocate(fresh, records, inputs, recipe, tiling, attributes)
    return DurableStore(path), inputs, recipe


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
