"""The kinds of workers: threads of this process, and Dask's processes here or elsewhere."""

import math
import pkgutil
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

import gpuens
from gpuens.errors import InputError, RunError
from gpuens.runs import stalls
from gpuens.runs.dask_clients import slurm_wait
from gpuens.runs.gpu_faults import GpuError
from gpuens.runs.stalls import NoWorkersError, Stall, StallTimer, Worker
from gpuens.runs.turns import Turns

if TYPE_CHECKING:
    from distributed import Client

Result = TypeVar("Result")

ANSWER_SECONDS = 60  # that a scheduler may take
LOOK_SECONDS = 1  # between looks at the state of its workers
QUEUE_LOOK_SECONDS = 30  # and at Slurm's queue, whose controller serves everyone
STRANDED_SECONDS = 10  # two heartbeats or more, so that a paused worker is known to be idle
TASKS_IN_FLIGHT_PER_THREAD = 2
SPARE_THREADS = 0.25  # for each local worker, to hold the tasks that wait for their store
# A task carries its sites' records, which for daily issue dates are past Dask's 10 MB warning.
ANY_TASK_SIZE = {"distributed.admin.large-graph-warning-threshold": "1TB"}
SCHEDULER_LOST = "The Dask scheduler has stopped answering."
GPU_REMEDY = "Check it with 'gpuens doctor', or carry on with --backend auto or cpu."


class Future(Protocol):
    """What Python's futures and Dask's have in common."""

    def done(self) -> bool: ...

    def cancel(self) -> object: ...

    def result(self) -> Any: ...

    def add_done_callback(self, fn: Callable[[Any], object]) -> None: ...


class WorkerDiedError(RunError):
    """A task's worker died. The task may be submitted again."""


class Pool(ExitStack, ABC):
    """Workers that take tasks. Closing the pool drops the tasks that have not begun."""

    @abstractmethod
    def capacity(self) -> int:
        """Count the tasks that should be in flight now."""

    @abstractmethod
    def submit(self, function: Callable[..., object], *arguments: object) -> Future:
        """Hand a call to the workers."""

    def result(self, future: Future) -> Any:
        """Return the result of a finished call, or raise its error."""
        return future.result()

    def exclude(self, fault: GpuError) -> None:
        """Give no more tasks to a worker whose GPU failed. Raise NoWorkersError if none is left."""
        raise NoWorkersError(f"No worker is left. {fault} {GPU_REMEDY}")

    def watch(self, futures: Collection[Future]) -> list[Future]:
        """List the calls that wait for a worker which cannot run them, while another could.

        Call it often. It says so if no worker can run any, and in time raises NoWorkersError.
        """
        return []

    def withdraw(self, futures: Collection[Future]) -> None:
        """Cancel calls that have not begun."""
        for future in futures:
            future.cancel()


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
        self.client, self.timer = client, StallTimer()
        self.excluded: dict[str, GpuError] = {}  # by address
        self.confined: dict[Future, set[str]] = {}  # calls that only these workers may run
        self.workers: dict[str, Worker] = {}  # by address, at the last look
        self.idle_since: dict[str, float] = {}  # of the paused workers
        self.next_look, self.has_had_workers = 0.0, False

    def _ask(self, question: str) -> Any:
        """Call one of the scheduler's handlers, with a limit on the wait for its answer."""
        try:
            if self.client.status == "running":
                handler = getattr(self.client.scheduler, question)
                return self.client.sync(handler, callback_timeout=ANSWER_SECONDS)
        except OSError as error:
            raise RunError(SCHEDULER_LOST) from error
        raise RunError(SCHEDULER_LOST)

    def _threads_by_worker(self) -> dict[str, int]:
        threads = self._ask("ncores")
        return {address: threads[address] for address in threads.keys() - self.excluded.keys()}

    def threads(self) -> int:
        """Count the threads of the workers that are there now, and are not excluded."""
        return sum(self._threads_by_worker().values())

    def capacity(self) -> int:
        return TASKS_IN_FLIGHT_PER_THREAD * max(self.threads(), 0 if self.excluded else 1)

    def submit(self, function: Callable[..., object], *arguments: object) -> Future:
        import dask.config

        call = gpuens.__version__, function, *arguments
        allowed = set(self._threads_by_worker()) if self.excluded else set()
        try:
            with dask.config.set(ANY_TASK_SIZE):
                future: Future = self.client.submit(
                    _run_on_worker, *call, pure=False, workers=allowed or None
                )
        except Exception:
            self.threads()  # a lost scheduler is the better explanation
            raise
        if allowed:
            self.confined[future] = allowed
        return future

    def exclude(self, fault: GpuError) -> None:
        self.excluded[fault.address] = fault

    def watch(self, futures: Collection[Future]) -> list[Future]:
        if (now := time.monotonic()) < self.next_look:
            return []
        self.next_look, before = now + LOOK_SECONDS, self.workers
        self.workers = self._ask("identity")["workers"]
        self.has_had_workers |= bool(self.workers)
        self.confined = {f: allowed for f, allowed in self.confined.items() if f in futures}
        usable = {a: worker for a, worker in self.workers.items() if a not in self.excluded}
        running = {a for a, worker in usable.items() if worker["status"] == "running"}
        computing = {a for a, worker in usable.items() if stalls.is_computing(worker)}
        idle = [
            a for a, w in self.workers.items() if w["status"] == "paused" and a not in computing
        ]
        self.idle_since = {address: self.idle_since.get(address, now) for address in idle}
        if not (running or computing):
            self.timer.note(self._stall([usable[address] for address in idle if address in usable]))
        elif all(before.get(a, {}).get("last_seen") == usable[a]["last_seen"] for a in usable):
            self.timer.note(stalls.all_silent())
        elif computing:
            self.timer.restart()
        return self._stranded(futures, running | computing) if running else []

    def _stranded(self, futures: Collection[Any], working: set[str]) -> list[Future]:
        """List the calls that wait at a paused worker, or for workers that are not `working`.

        Dask would leave them there for ever.
        """
        long_ago = time.monotonic() - STRANDED_SECONDS
        paused = [address for address, since in self.idle_since.items() if since <= long_ago]
        held = self._ask("processing") if paused else {}
        keys = {key for address in paused for key in held.get(address, ())}
        return [
            future
            for future in futures
            if not future.done()
            and (future.key in keys or working.isdisjoint(self.confined.get(future, working)))
        ]

    def _stall(self, paused: list[Worker]) -> Stall:
        """Explain why no worker can take a task."""
        if paused:
            return stalls.all_paused(paused)
        if faults := [self.excluded[a] for a in self.workers if a in self.excluded]:
            cause = f"No worker has a GPU that works. {str(faults[0]).rstrip('.')}"
            return Stall(cause, GPU_REMEDY, stalls.RECOVERY_SECONDS, stalls.NOTICE_SECONDS)
        return self._absence()

    def _absence(self) -> Stall:
        """Explain why there are no workers."""
        scheduler: Any = self.client.scheduler
        state = "has lost all its workers" if self.has_had_workers else "has had no workers"
        return Stall(
            f"The scheduler at {scheduler.address} {state}",
            f"Start some with 'dask worker', or set {stalls.WAIT_VARIABLE} to wait longer. If they "
            "keep restarting, their logs say why: their --memory-limit may be too low.",
            stalls.ARRIVAL_SECONDS,
            stalls.NOTICE_SECONDS,
        )

    def result(self, future: Future) -> Any:
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        try:
            result = future.result()
        except KilledWorker as error:
            raise WorkerDiedError("Workers died again and again in one task.") from error
        except GpuError:
            raise
        except Exception as error:
            if self.client.status != "running" or isinstance(
                error, CancelledError | CommClosedError
            ):
                raise RunError(SCHEDULER_LOST) from error
            self.check_versions()  # a late worker may have failed even to unpack its task
            raise
        self.timer.restart()
        return result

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
        self.max_tasks = workers

    def capacity(self) -> int:
        threads = self.threads()
        # Processes have equal numbers of threads, and so may have a few too many between them.
        return self.max_tasks if threads > self.max_tasks else TASKS_IN_FLIGHT_PER_THREAD * threads

    def exclude(self, fault: GpuError) -> None:
        super().exclude(fault)
        if not self.threads():
            Pool.exclude(self, fault)

    def _absence(self) -> Stall:
        return Stall(
            f"The worker processes have {'died' if self.has_had_workers else 'not started'}",
            "Set GPUENS_DEBUG=1 to see why. With fewer --workers, they need less memory.",
            stalls.ARRIVAL_SECONDS,
            stalls.SLOW_NOTICE_SECONDS,
        )


class SlurmPool(DaskPool):
    """The workers of Slurm jobs, which may wait in its queue for any time."""

    def __init__(self, client: "Client") -> None:
        super().__init__(client)
        self.waiting_for: str | None = None
        self.next_queue_look = 0.0

    def _stall(self, paused: list[Worker]) -> Stall:
        if (now := time.monotonic()) >= self.next_queue_look:
            self.waiting_for = slurm_wait(self.client)
            self.next_queue_look = now + QUEUE_LOOK_SECONDS
        stall = super()._stall(paused)
        if self.waiting_for is None:
            return stall
        if self.workers:
            remedy = f"More Slurm jobs are to come ({self.waiting_for}). {stall.remedy}"
            return Stall(stall.cause, remedy, math.inf, stall.notice_seconds)
        cause = f"The Slurm jobs have yet to start ({self.waiting_for})"
        return Stall(cause, "'squeue' lists them.", math.inf, stalls.SLOW_NOTICE_SECONDS)

    def _absence(self) -> Stall:
        return Stall(
            "No Slurm job is waiting in the queue, yet none has a worker",
            "Read the jobs' logs, in jobqueue.slurm.log-directory. Their nodes must have this "
            "Python, and must reach this machine over jobqueue.slurm.interface.",
            stalls.ARRIVAL_SECONDS,
            stalls.SLOW_NOTICE_SECONDS,
        )


def _run_on_worker(version: str, function: Callable[..., Result], *arguments: object) -> Result:
    """Call the function if this worker has that version. A GPU's error gets its address."""
    from distributed import get_worker

    if gpuens.__version__ != version:
        raise _version_error(socket.gethostname(), f"gpuens {gpuens.__version__}", version)
    try:
        return function(*arguments)
    except GpuError as fault:
        fault.address = get_worker().address
        raise


def _version_error(worker: str, installed: str, wanted: str) -> InputError:
    return InputError(
        f"The worker at {worker} has {installed}, and this run needs {wanted}: their members could "
        "differ. Install the same version on every worker."
    )
