"""Compute a task on a worker's GPU, and tell a fault of the GPU from an error at a site."""

import os
import socket
from dataclasses import replace
from typing import TYPE_CHECKING

from gpuens.backends.base import Backend
from gpuens.backends.select import asks_for_gpu, choose_host_backend, host_backend, try_gpu
from gpuens.errors import RunError, describe_error
from gpuens.models.variables import Status

if TYPE_CHECKING:
    from gpuens.runs.tasks import BlockResult, Task

MAX_CAUSE_CHARACTERS = 300  # a compiler's error quotes its source

# By run, why this process's GPU is out of use. The next run tries it again.
_causes: dict[str, str] = {}


class GpuError(RunError):
    """A worker's GPU has failed, and its task should be submitted again.

    If the worker `falls_back`, it computes its later tasks on a core. Otherwise it can take none.
    """

    def __init__(self, gpu: str, cause: str, falls_back: bool) -> None:
        super().__init__(gpu, cause, falls_back)
        self.gpu, self.cause, self.falls_back = gpu, cause, falls_back
        self.address = ""  # of the worker, if it is Dask's

    def __str__(self) -> str:
        return f"{self.gpu} is out of use: {self.cause}."


def gpu_error(cause: str, backend: str) -> GpuError:
    """Make the error for this process's GPU, in a run on the back end with that name."""
    device = os.environ.get("CUDA_VISIBLE_DEVICES", "").partition(",")[0] or "0"
    gpu = f"GPU {device} of {socket.gethostname()} (process {os.getpid()})"
    return GpuError(gpu, cause, falls_back=backend == "auto")


def choose_for_task(task: "Task") -> Backend:
    """Return the back end for a task, or raise GpuError if it is a GPU that does not work.

    A GPU that has failed is not used again in the run, since many of CUDA's errors also spoil every
    later call of the process.
    """
    has_failed = task.run in _causes
    if not asks_for_gpu(task.backend) or (has_failed and task.backend == "auto"):
        return choose_host_backend(task.backend, task.precision)
    gpu = _causes[task.run] if has_failed else try_gpu(task.precision, task.check)
    if isinstance(gpu, str):
        raise _out_of_use(task, gpu)
    return gpu


def compute_on(backend: Backend, task: "Task") -> "BlockResult":
    """Compute a block. An error on a GPU is a GpuError, unless the CPU meets it too."""
    if backend.name != "cuda":
        return task.work(backend)
    try:
        with backend.task_scope():
            result = task.work(backend)
    except Exception as error:
        task.work(host_backend())  # it raises if the task itself is at fault
        fault = error
    else:
        if not result.failures:
            return result
        on_host = task.work(host_backend())
        if not ((result.status == Status.FAILED) & (on_host.status != Status.FAILED)).any():
            causes = {
                site: on_host.failures.get(site, own) for site, own in result.failures.items()
            }
            return replace(result, failures=causes)
        site = min(result.failures, key=on_host.failures.__contains__)  # the GPU's alone, if any
        fault = result.failures[site].error
    if isinstance(fault, RunError) and isinstance(fault.__cause__, Exception):
        fault = fault.__cause__  # without the words that blame a site
    # It is raised with no context, since most of CuPy's errors cannot be sent between processes.
    raise _out_of_use(task, describe_error(fault)[:MAX_CAUSE_CHARACTERS].rstrip("."))


def _out_of_use(task: "Task", cause: str) -> GpuError:
    return gpu_error(_causes.setdefault(task.run, cause), task.backend)
