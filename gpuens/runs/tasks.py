"""A job cut into tasks, and one task as a worker runs it: compute a block, and store it."""

import math
import os
import socket
import time
import traceback
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import psutil
import xarray as xr

from gpuens.archive.encoding import ArrayFormat
from gpuens.archive.layout import TaskArray, allocate
from gpuens.archive.lock import Lock
from gpuens.archive.manifests import Failure, TaskManifest, read_manifest, write_manifest
from gpuens.archive.size import MEMBER_BYTES
from gpuens.archive.store import Content
from gpuens.archive.tiling import Block, Tiling
from gpuens.archive.write import encode_block
from gpuens.backends.base import Backend, Precision
from gpuens.errors import InputError, describe_error
from gpuens.models.ensemble import RunConfig
from gpuens.models.failures import SiteFailure
from gpuens.models.method_check import MethodCheck
from gpuens.models.rows import Rows
from gpuens.models.variables import Status
from gpuens.runs.gpu_faults import choose_for_task, compute_on
from gpuens.runs.turns import pass_turn, worker_number

FILE_OVERHEAD_BYTES = 4096  # one block of a disk


@dataclass(frozen=True)
class BlockResult:
    """The values of one block, before they are encoded."""

    variables: dict[str, np.ndarray]
    status: np.ndarray  # (site, forecast)
    failures: dict[str, SiteFailure] = field(default_factory=dict)  # by site
    rows: dict[str, Rows] = field(default_factory=dict)  # a hindcast's largest variables


@dataclass(frozen=True)
class Task:
    """All that a worker needs to compute and encode one block."""

    block: Block
    work: Callable[[Backend], BlockResult]  # it holds the block's own inputs alone
    backend: str
    precision: Precision
    check: MethodCheck  # that a GPU must pass first
    formats: Mapping[str, ArrayFormat]  # of the arrays that it writes to
    run: str  # the same for all the tasks of a run, and for no others
    on_result: Callable[[BlockResult], None] | None = None  # is shown the values that are stored


@dataclass(frozen=True)
class Plan(ABC):
    """A run before it starts: what its archive will hold, and the work of each block."""

    config: RunConfig
    labels: xr.Dataset  # the coordinates, and the arrays that no task writes
    tiling: Tiling
    attributes: Mapping[str, Any]

    @abstractmethod
    def arrays(self) -> dict[str, TaskArray]:
        """Describe the arrays that tasks fill, by name."""

    @abstractmethod
    def work(self, block: Block) -> Callable[[Backend], BlockResult]:
        """Return the function that computes a block. It is pickled, to be sent to a worker."""

    @abstractmethod
    def block_bytes(self, block: Block) -> float:
        """Estimate a block's size in the store, on the high side."""

    def for_gpus(self) -> Self:
        """Return the plan with tasks that suit a run in which GPUs take part."""
        return self

    @cached_property
    def layout(self) -> dict[str, bytes]:
        """The files of the empty archive, by key."""
        return allocate(self.labels, self.arrays(), self.tiling, self.attributes)

    @cached_property
    def formats(self) -> dict[str, ArrayFormat]:
        """How the arrays that tasks fill are stored, by name."""
        return {name: array.format for name, array in self.arrays().items()}

    @cached_property
    def _run(self) -> str:
        return uuid.uuid4().hex

    @property
    def member_bytes(self) -> int:
        """The memory that all of the members take when loaded, the missing ones too."""
        sizes = (array.sizes for array in self.formats.values() if "member" in array.sizes)
        return MEMBER_BYTES * sum(math.prod(size.values()) for size in sizes)

    def task(self, block: Block, backend: str) -> Task:
        """Make the task of a block, for the back end with that name."""
        precision, check = self.config.precision, MethodCheck.of(self.config.method)
        return Task(block, self.work(block), backend, precision, check, self.formats, self._run)

    def stored_bytes(self, blocks: list[Block]) -> int:
        """Estimate the disk space that some blocks need."""
        files = len(blocks) * (len(self.formats) + 1)  # one of each array, and a manifest
        return int(sum(map(self.block_bytes, blocks))) + files * FILE_OVERHEAD_BYTES


def run_task(lock: Lock, task: Task) -> tuple[str, TaskManifest]:
    """Compute a block and store it, on a worker. Return the block's name and manifest.

    Only the manifest goes back to the client; the members go straight to the store.
    """
    store, name = lock.store, task.block.name
    # Dask runs a task again if its worker died before the client had the result.
    if manifest := read_manifest(store, name, TaskManifest):
        return name, manifest
    files, manifest = compute_files(task)
    started = time.perf_counter()
    with lock.writing():
        store.write_changed(files, before_waiting=pass_turn)
    manifest.archive_id = lock.archive_id
    manifest.run, manifest.seconds["store"] = lock.number, time.perf_counter() - started
    with lock.writing():
        write_manifest(store, name, manifest)
    return name, manifest


def compute_files(task: Task) -> tuple[dict[str, Content], TaskManifest]:
    """Compute and encode a block, and return its files and manifest without storing them."""
    backend = choose_for_task(task)
    started = time.perf_counter()
    result = compute_on(backend, task)
    if task.on_result:
        task.on_result(result)
    failures = result.failures
    compute_ended, status = time.perf_counter(), result.status
    files = encode_block(task.formats, task.block, {**result.variables, **result.rows})
    first_error = next((failure.error for failure in failures.values()), None)
    return {key: file.content for key, file in files.items()}, TaskManifest(
        files={key: file.checksum for key, file in files.items()},
        run=0,
        worker=f"{socket.gethostname()}:{os.getpid()}:{worker_number()}",
        backend=f"{backend.name} ({backend.detail})" if backend.detail else backend.name,
        seconds={
            "compute": compute_ended - started,
            "compress": time.perf_counter() - compute_ended,
        },
        peak_bytes=peak_bytes(),
        status_by_site={
            Status(code).name.lower(): (status == code).sum(axis=1).tolist()
            for code in np.unique(status).tolist()
        },
        failures={
            site: Failure(
                cause=describe_error(failure.error),
                is_bad_input=isinstance(failure.error, InputError),
                years=sorted(failure.years),
            )
            for site, failure in failures.items()
        },
        traceback="".join(traceback.format_exception(first_error)) if first_error else "",
    )


def peak_bytes() -> int:
    """Measure this process's peak resident memory; off Linux, its present size."""
    try:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) << 10
    except (OSError, IndexError):
        return int(psutil.Process().memory_info().rss)
