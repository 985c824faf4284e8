"""From a checked job to a finished archive. Hindcasts and forecasts differ only in their job."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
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
from gpuens.job.loading import JobSource, load_job, source_name
from gpuens.job.schema import Job
from gpuens.members.block import Recipe
from gpuens.members.variables import extra_sizes
from gpuens.models.interface import Method
from gpuens.models.registry import method_of
from gpuens.models.user_method import UserFunction, UserMethod, function_name
from gpuens.predictors.as_of import inputs_as_of_issues
from gpuens.predictors.inputs import Inputs
from gpuens.records.reading import read_records
from gpuens.runs.clusters import FEWEST_TASKS_FOR_A_CLUSTER, Cluster, check_workers
from gpuens.runs.filling import fill_archive
from gpuens.runs.provenance import provenance, refuse_unless_same_run

LARGEST_IN_MEMORY_BYTES = 4 << 30
LARGE_INPUT_BYTES = 5 << 20  # reading this much takes as long as starting the workers

Reader = Callable[[Job], tuple[Job, xr.Dataset]]


@dataclass(frozen=True)
class Execution:
    """How the work is done. None of it changes the result."""

    output: str | PathLike[str] | None
    backend: str
    workers: int | None
    scheduler: str | None
    year_block: int | None
    overwrite: bool
    progress: Callable[[int, int], None] | None

    def __post_init__(self) -> None:
        check_backend_name(self.backend)
        check_workers(self.workers, self.scheduler)
        block = self.year_block
        if block is not None and not (isinstance(block, int | np.integer) and block >= 1):
            raise InputError(f"The year block must be a whole number, 1 or more, not {block!r}.")
        if self.scheduler and self.output is None:
            raise InputError("A scheduler's workers need an output folder to write to.")
        if "://" in str(self.output):
            raise InputError(f"{self.output}: an archive must be a folder on a disk.")


def job_and_method(
    source: JobSource,
    method: str | UserFunction | None,
    data: Mapping[str, object],
    settings: Mapping[str, object],
) -> tuple[Job, Method]:
    name = function_name(method) if callable(method) else method
    job = load_job(source, data=data, hindcast={"method": name, **settings})
    return job, UserMethod(function=method) if callable(method) else method_of(
        job, source_name(source)
    )


def run_job(job: Job, method: Method, how: Execution, read: Reader | None = None) -> xr.Dataset:
    """`read` gives the records, and may narrow the job in their light."""
    backend, threads = how.backend, 1
    if how.scheduler is None:  # a remote worker may have what this machine lacks
        chosen = choose_backend(backend, job.hindcast.precision)
        backend, threads = chosen.name, chosen.tasks_at_once
    path = None if how.output is None else Path(how.output).resolve()
    stored = None if path is None else _stored_attributes(path)
    resumed = None if how.overwrite else stored

    with Cluster(0 if path is None else how.workers, how.scheduler, threads) as cluster:
        if how.scheduler or (not resumed and read is None and _has_large_inputs(job)):
            cluster.prepare(FEWEST_TASKS_FOR_A_CLUSTER)
        job, records = read(job) if read else (job, read_records(job))
        store, inputs, recipe = _open_run(job, records, method, path, resumed, how.year_block)
        del records  # the daily records dwarf all else that this process holds
        fill_archive(store, inputs, recipe, backend, cluster, how.progress or (lambda *_: None))
    archive: xr.Dataset = xr.open_zarr(store if path is None else path, chunks=None)
    return archive.load() if path is None else archive


def _has_large_inputs(job: Job) -> bool:
    files = [path for path in job.data.files.values() if path.is_file()]
    return sum(path.stat().st_size for path in files) > LARGE_INPUT_BYTES


def _open_run(
    job: Job,
    records: xr.Dataset,
    method: Method,
    path: Path | None,
    resumed: dict[str, Any] | None,
    year_block: int | None,
) -> tuple[Store, Inputs, Recipe]:
    """Allocate the archive, unless one with these attributes is `resumed`."""
    settings, inputs = job.hindcast, inputs_as_of_issues(records, job, method.searches_days)
    method.check(inputs)
    first, last = (int(year - inputs.years[0]) for year in records.attrs["forecast_years"])
    sizes = extra_sizes(inputs, settings.members, method.states_bounds)
    recipe = Recipe(method, settings, slice(first, last + 1), sizes)
    attributes = provenance(job, records, method.fingerprint())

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
