"""Choose where tasks run, hand them to the workers, and outlive the workers that die."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from importlib.util import find_spec
from itertools import islice
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from gpuens.backends.base import Backend
from gpuens.errors import InputError, RunError, format_count
from gpuens.runs import dask_clients
from gpuens.runs.pools import DaskPool, Future, Pool, ProcessPool, ThreadPool, WorkerDiedError

Item = TypeVar("Item")
Result = TypeVar("Result")

SLURM = "slurm"
MIN_TASKS_FOR_A_CLUSTER = 4
# Threads take turns at a task's Python steps, so many of them need several processes.
MAX_THREADS = 8
THREADS_PER_PROCESS = 4
MIN_TASKS_FOR_PROCESSES = 100  # MAX_THREADS finish fewer in the time that processes take to start
# Dask gives up on a submission after four dead workers, which pre-emption can cause.
MAX_SUBMISSIONS = 3
POLL_SECONDS = 0.2  # between looks for workers that have arrived

log = logging.getLogger(__name__)


class Cluster(ExitStack):
    """Where tasks run: on threads or processes of this machine, on Slurm, or at a scheduler.

    Enter it, call `prepare`, and then `run`; leaving it stops whatever it started. A local worker
    runs one task at a time. Workers start only when there is enough work for them, or when they
    were asked for. With `workers` of 0 they never do, and the calling thread runs the tasks.

    Tasks that `hold_the_gil` get a process for each worker. Those that `share_memory` with the
    caller never leave this process.
    """

    def __init__(
        self,
        workers: int | None,
        scheduler: str | None,
        *,
        hold_the_gil: bool = False,
        share_memory: bool = False,
    ) -> None:
        super().__init__()
        self.workers, self.scheduler = workers, scheduler
        self.hold_the_gil, self.share_memory = hold_the_gil, share_memory
        self.gpus = self.tasks_per_gpu = 0
        self.remote: DaskPool | None = None
        self.pool: Pool | None = None

    def configure_for(self, backend: Backend) -> None:
        """Fit the local workers to a back end."""
        self.tasks_per_gpu, self.gpus = backend.tasks_at_once, backend.gpus
        if self.gpus > 1 and not find_spec("dask_cuda"):
            log.warning(f"Using one of {self.gpus} GPUs. To use them all: pip install dask-cuda")
            self.gpus = 1

    def expected_workers(self, tasks: int) -> int:
        """Count the workers that would run this many tasks; 0 means the calling thread.

        An existing scheduler's workers are counted by their threads.
        """
        if self.scheduler == SLURM:
            return self.workers or 1
        if self.scheduler:
            return self.remote.threads() if self.remote else 0
        if self.hold_the_gil and self.share_memory:
            return 0
        if self.workers is not None:
            return self.workers
        if tasks < MIN_TASKS_FOR_A_CLUSTER or (cores := available_cores()) == 1:
            return 0
        if self.gpus:
            return self.gpus * self.tasks_per_gpu
        is_short = tasks < MIN_TASKS_FOR_PROCESSES and not self.hold_the_gil
        return min(cores, MAX_THREADS) if is_short or self.share_memory else cores

    def connect(self) -> None:
        """Connect to the scheduler, if one is named. Slurm is not yet asked for any node."""
        if self.scheduler and not self.remote:
            if self.scheduler == SLURM:
                client = self.enter_context(dask_clients.slurm_client())
            else:
                client = self.enter_context(dask_clients.existing_client(self.scheduler))
                self.pool = DaskPool(client)
            self.remote = DaskPool(client)
            self.remote.check_versions()

    def prepare(self, tasks: int) -> None:
        """Start the workers that this many tasks need, unless that is done. It does not wait."""
        self.connect()
        if self.pool or not (workers := min(tasks, self.expected_workers(tasks))):
            return
        if self.remote:
            self.pool = self.remote
            slurm: Any = self.remote.client.cluster
            slurm.adapt(minimum_jobs=workers, maximum_jobs=workers)  # replaces one that ends
            log.info(
                f"Asking Slurm for {format_count(workers, 'job')}. Tasks start as they arrive."
            )
        else:
            self.pool = self._local_pool(workers)

    def _local_pool(self, workers: int) -> Pool:
        if self.gpus:
            processes, start = min(workers, self.gpus), dask_clients.gpu_client
            needs_processes = processes > 1
        else:
            processes = workers if self.hold_the_gil else math.ceil(workers / THREADS_PER_PROCESS)
            start = dask_clients.local_client
            needs_processes = self.hold_the_gil or workers > MAX_THREADS
        if self.share_memory or not needs_processes:
            return self.enter_context(ThreadPool(workers))
        client = self.enter_context(start(processes, math.ceil(workers / processes)))
        return ProcessPool(client, workers)

    def run(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Call `function` on each item, and yield the results in the order that they finish."""
        if self.pool is None:
            return map(function, items)
        return _results(self.pool, function, iter(items))


def _results(
    pool: Pool, function: Callable[[Item], Result], waiting: Iterator[Item]
) -> Iterator[Result]:
    """Submit the items a few at a time, and resubmit those whose workers died.

    With few tasks in flight, the inputs that they hold stay small.
    """
    finished: SimpleQueue[Future] = SimpleQueue()
    in_flight: dict[Future, tuple[Item, int]] = {}
    abandoned, upcoming = 0, list(islice(waiting, 1))

    def submit(item: Item, submission: int) -> None:
        future = pool.submit(function, item)
        in_flight[future] = item, submission
        future.add_done_callback(finished.put)

    while upcoming or in_flight:
        capacity = pool.capacity()
        while upcoming and len(in_flight) < capacity:
            submit(upcoming.pop(), 1)
            upcoming += islice(waiting, 1)
        try:
            future = finished.get(timeout=POLL_SECONDS)
        except Empty:
            continue
        item, submission = in_flight.pop(future)
        try:
            result = pool.result(future)
        except WorkerDiedError:
            if submission < MAX_SUBMISSIONS:
                submit(item, submission + 1)
            else:
                abandoned += 1
            continue
        yield result
    if abandoned:
        raise RunError(
            f"Workers died every time that they ran {format_count(abandoned, 'task')}. They "
            "may lack memory: their logs will say."
        )


def available_cores() -> int:
    """Count the cores that this process may use, within any container's limit."""
    from dask.system import cpu_count

    return int(cpu_count())


def check_workers(workers: int | None, scheduler: str | None) -> None:
    """Refuse a number of workers that is not positive, or that does not go with the scheduler."""
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"The workers must be a whole number, 1 or more, not {workers!r}.")
    if workers and scheduler and scheduler != SLURM:
        raise InputError("Give either a number of local workers or a scheduler, not both.")
