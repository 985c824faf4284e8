"""One task, as a worker runs it: compute a block, store it, and sign for it."""

import os
import socket
import time
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil

from gpuens.archive.lock import Lock
from gpuens.archive.metadata import Failure, TaskManifest, checksums, read_manifest, write_manifest
from gpuens.archive.store import Content
from gpuens.archive.tiling import Block
from gpuens.archive.write import encode_block
from gpuens.backends.base import Backend, Precision
from gpuens.backends.select import choose_backend, self_check
from gpuens.errors import InputError, describe_error
from gpuens.models.variables import Status


@dataclass(frozen=True)
class Computed:
    variables: dict[str, np.ndarray]
    status: np.ndarray  # (site, forecast)
    errors: dict[str, Exception] = field(default_factory=dict)  # by site


@dataclass(frozen=True)
class Task:
    block: Block
    work: Callable[[Backend], Computed]  # it holds the block's own inputs alone
    backend: str
    precision: Precision
    metadata: Mapping[str, bytes]  # of the arrays that it writes to


def run_task(lock: Lock, task: Task) -> tuple[str, TaskManifest]:
    """Only the receipt goes back to the client; the members go straight to the store."""
    store, name = lock.store, task.block.name
    # Dask runs a task again if its worker died before the client had the result.
    if manifest := read_manifest(store, name, TaskManifest):
        return name, manifest
    files, manifest = compute_files(task)
    started = time.perf_counter()
    lock.confirm()
    store.write_changed(files)
    manifest.run, manifest.seconds["store"] = lock.number, time.perf_counter() - started
    lock.confirm()
    write_manifest(store, name, manifest)
    return name, manifest


def compute_files(task: Task) -> tuple[dict[str, Content], TaskManifest]:
    backend = choose_backend(task.backend, task.precision)
    started = time.perf_counter()
    with backend.task_scope():
        result = task.work(backend)
        if errors := result.errors:
            self_check(backend)  # a GPU that has failed must stop the run, and not blame its sites
    computed, status = time.perf_counter(), result.status
    files = encode_block(task.metadata, task.block, result.variables)
    first_error = next(iter(errors.values()), None)
    return files, TaskManifest(
        files=checksums(files),
        run=0,
        worker=f"{socket.gethostname()}:{os.getpid()}",
        backend=f"{backend.name} ({backend.detail})" if backend.detail else backend.name,
        seconds={"compute": computed - started, "compress": time.perf_counter() - computed},
        peak_bytes=peak_bytes(),
        status_by_site={
            Status(code).name.lower(): (status == code).sum(axis=1).tolist()
            for code in np.unique(status).tolist()
        },
        failures={
            site: Failure(cause=describe_error(error), is_bad_input=isinstance(error, InputError))
            for site, error in errors.items()
        },
        traceback="".join(traceback.format_exception(first_error)) if first_error else "",
    )


def peak_bytes() -> int:
    """Of this process's resident memory; off Linux, its present size."""
    try:
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) << 10
    except (OSError, IndexError):
        return int(psutil.Process().memory_info().rss)
