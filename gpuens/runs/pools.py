"""The two kinds of workers: threads of this process, and Dask's processes anywhere."""

import math
import pkgutil
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

import gpuens
from gpuens.errors import InputError, RunError
from gpuens.runs.turns import Turns

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

START_SECONDS = 300
TASKS_IN_FLIGHT_PER_THREAD = 2
SPARE_THREADS = 0.25  # for each local worker, to hold the tasks that wait for their store
# A task carries its sites' records, which for daily issue dates are past Dask's 10 MB warning.
ANY_TASK_SIZE = {"distributed.admin.large-graph-warning-threshold": "1TB"}
SCHEDULER_LOST = "The Dask scheduler has stopped answering."


class Future(Protocol):
    """What Python's futures and Dask's have in common."""

    def done(self) -> bool: ...

    def result(self) -> Any: ...

    def add_done_callback(self, fn: Callable[[Any], object]) -> None: ...


class WorkerDiedError(RunError):
    """A task's worker died. The task may be submitted again."""


class Pool(ExitStack, ABC):
    """Workers that take tasks. Closing the pool drops the tasks that have not begun."""

    @abstractmethod
    def capacity(self) -> int:
        """Count the tasks that should be in flight now. Raise if none can ever run."""

    @abstractmethod
    def submit(self, function: Callable[..., object], *arguments: object) -> Future:
        """Hand a call to the workers."""

    def result(self, future: Future) -> Any:
        """Return the result of a finished call, or raise its error."""
        return future.result()


class ThreadPool(Pool):
    """Threads of this process, which need no imports and no copies of the inputs.

    They run side by side because the kernels, and writing, release the interpreter's lock.
    """

    def __init__(self, workers: int) -> None:
        super().__init__()
        self.turns, self.threads = Turns(workers), workers + math.ceil(SPARE_THREADS * workers)
        self.executor = ThreadPoolExecutor(self.threads, "gpuens-worker")
        self.callback(self.turns.close)
        self.enter_context(threadpool_limits(1))  # or BLAS would use every core in each thread
        # A thread cannot be stopped. It finishes its task unawaited, and the lock bars its writes.
        self.callback(self.executor.shutdown, wait=False, cancel_futures=True)

    def capacity(self) -> int:
        return self.threads + 1  # so that a thread that finishes finds a task waiting

    def submit(self, function: Callable[..., object], *arguments: object) -> Future:
        return self.executor.submit(self.turns.call, function, *arguments)


class DaskPool(Pool):
    """The workers of a Dask scheduler, which may come and go."""

    def __init__(self, client: "Client") -> None:
        super().__init__()
        self.client = client

    def threads(self) -> int:
        """Count the threads of the workers that are there now."""
        try:
            if self.client.status == "running":
                return sum(self.client.nthreads().values())
        except OSError as error:
            raise RunError(SCHEDULER_LOST) from error
        raise RunError(SCHEDULER_LOST)

    def capacity(self) -> int:
        return TASKS_IN_FLIGHT_PER_THREAD * max(1, self.threads())

    def submit(self, function: Callable[..., object], *arguments: object) -> Future:
        import dask.config

        call = gpuens.__version__, function, *arguments
        try:
            with dask.config.set(ANY_TASK_SIZE):
                future: Future = self.client.submit(_run_if_same_version, *call, pure=False)
        except Exception:
            self.threads()  # a lost scheduler is the better explanation
            raise
        return future

    def result(self, future: Future) -> Any:
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        try:
            return future.result()
        except KilledWorker as error:
            raise WorkerDiedError("A worker died.") from error
        except Exception as error:
            if self.client.status != "running" or isinstance(
                error, CancelledError | CommClosedError
            ):
                raise RunError(SCHEDULER_LOST) from error
            self.check_versions()  # a late worker may have failed even to unpack its task
            raise

    def check_versions(self) -> None:
        """Raise if a worker lacks this version of gpuens. The question itself needs no gpuens."""
        answers = self.client.run(pkgutil.resolve_name, "gpuens:__version__", on_error="return")
        for worker, answer in answers.items():
            if isinstance(answer, ImportError):
                raise _version_error(worker, "no gpuens", gpuens.__version__)
            if isinstance(answer, str) and answer != gpuens.__version__:
                raise _version_error(worker, f"gpuens {answer}", gpuens.__version__)


class ProcessPool(DaskPool):
    """Dask's worker processes on this machine, which run at most `workers` tasks at once."""

    def __init__(self, client: "Client", workers: int) -> None:
        super().__init__(client)
        self.workers, self.deadline = workers, time.monotonic() + START_SECONDS

    def capacity(self) -> int:
        if threads := self.threads():
            self.deadline = time.monotonic() + START_SECONDS
        elif time.monotonic() > self.deadline:
            raise RunError("The worker processes did not start. Set GPUENS_DEBUG=1 to see why.")
        # Processes have equal numbers of threads, and so may have a few too many between them.
        return self.workers if threads > self.workers else TASKS_IN_FLIGHT_PER_THREAD * threads


def _run_if_same_version(
    version: str, function: Callable[..., Result], *arguments: object
) -> Result:
    if gpuens.__version__ != version:
        raise _version_error(socket.gethostname(), f"gpuens {gpuens.__version__}", version)
    return function(*arguments)


def _version_error(worker: str, installed: str, wanted: str) -> InputError:
    return InputError(
        f"The worker at {worker} has {installed}, and this run needs {wanted}: their members could "
        "differ. Install the same version on every worker."
    )
