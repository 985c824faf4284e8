"""Choose where tasks run, hand them to the workers, and outlive the workers that die."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import islice
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from gpuens.backends.base import TASKS_PER_GPU
from gpuens.backends.cores import available_cores
from gpuens.backends.select import gpus_hidden
from gpuens.errors import InputError, RunError, format_count
from gpuens.runs import dask_clients
from gpuens.runs.pools import DaskPool, Future, Pool, ProcessPool, ThreadPool, WorkerDiedError

Item = TypeVar("Item")
Result = TypeVar("Result")

SLURM = "slurm"
MIN_TASKS_FOR_A_CLUSTER = 4
# Threads take turns at a task's Python steps, about a fifth of it, so many need several processes.
THREADS_PER_PROCESS = 4
MAX_THREADS = 8  # of this process, for a job too short to repay the starting of others
MIN_TASKS_FOR_PROCESSES = 100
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
        self.remote: DaskPool | None = None
        self.pool: Pool | None = None
        self.gpu_pool: Pool | None = None
        self.gpu_workers, self.uses_cores = 0, True
        self.warming_up: Future | None = None

    def start_gpus(self, gpus: int, warm_up: Callable[[], None], *, beside_cores: bool) -> None:
        """Give workers to this machine's GPUs, before `prepare`. One of them calls `warm_up` first.

        If they work `beside_cores`, those keep about half of the workers or more, and take tasks
        meanwhile. Otherwise they are the only ones, and this waits for `warm_up`.
        """
        gpus = 1 if self.share_memory else gpus
        workers = gpus * TASKS_PER_GPU
        if beside_cores:
            total = self.workers or available_cores()
            workers = min(workers, total, max(gpus, total // 2))
        elif self.hold_the_gil and self.share_memory:
            workers = 1
        elif self.workers:
            workers = self.workers
        self.gpu_workers, self.uses_cores = workers, beside_cores
        # Only a process that runs tasks may touch a GPU, since some admit just one process.
        if (processes := min(gpus, workers)) == 1:
            self.gpu_pool = self.enter_context(ThreadPool(workers))
        else:
            self.gpu_pool = self._start_processes(dask_clients.gpu_client, processes, workers)
        self.warming_up = self.gpu_pool.submit(warm_up)
        while not (beside_cores or self._gpu_capacity(self.gpu_pool)):
            time.sleep(POLL_SECONDS / 10)

    def _gpu_capacity(self, pool: Pool) -> int:
        """Count the tasks that the GPUs should have in flight: none until they have warmed up."""
        capacity = pool.capacity()
        if self.warming_up:
            if not self.warming_up.done():
                return 0
            pool.result(self.warming_up)
            self.warming_up = None
        return capacity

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
        return min(cores, MAX_THREADS) if self._is_short(tasks) or self.share_memory else cores

    def _is_short(self, tasks: int) -> bool:
        return tasks < MIN_TASKS_FOR_PROCESSES and not (self.hold_the_gil or self.gpu_workers)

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
        workers = min(tasks, self.expected_workers(tasks) - self.gpu_workers)
        if self.pool or workers < 1 or not self.uses_cores:
            return
        max_threads = MAX_THREADS if self._is_short(tasks) else THREADS_PER_PROCESS
        if self.remote:
            self.pool = self.remote
            slurm: Any = self.remote.client.cluster
            slurm.adapt(minimum_jobs=workers, maximum_jobs=workers)  # replaces one that ends
            log.info(
                f"Asking Slurm for {format_count(workers, 'job')}. Tasks start as they arrive."
            )
        elif self.hold_the_gil:
            self.pool = self._start_processes(dask_clients.local_client, workers, workers)
        elif self.share_memory or workers + self.gpu_workers <= max_threads:
            self.pool = self.enter_context(ThreadPool(workers))
        else:
            processes = math.ceil(workers / THREADS_PER_PROCESS)
            self.pool = self._start_processes(dask_clients.local_client, processes, workers)

    def _start_processes(self, start: Callable[[int, int], Any], count: int, workers: int) -> Pool:
        return ProcessPool(self.enter_context(start(count, math.ceil(workers / count))), workers)

    def run(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Call `function` on each item, and yield the results in the order that they finish.

        Each item goes to whichever worker is free. On this machine, the back end `auto` is a GPU
        for the workers of `start_gpus` alone. A scheduler's workers each take their best.
        """
        on_core = function if self.scheduler else partial(_without_gpus, function)
        functions = {self.gpu_pool: function, self.pool: on_core}
        if calls := {pool: call for pool, call in functions.items() if pool}:
            return self._results(calls, iter(items))
        return map(on_core, items)

    def _results(
        self, functions: Mapping[Pool, Callable[[Item], Result]], items: Iterator[Item]
    ) -> Iterator[Result]:
        """Submit the items a few at a time, and resubmit those whose workers died.

        With few tasks in flight, the inputs that they hold stay small.
        """
        finished: SimpleQueue[tuple[Pool, Future]] = SimpleQueue()
        in_flight: dict[Pool, dict[Future, tuple[Item, int]]] = {pool: {} for pool in functions}
        fresh = ((item, 1) for item in items)  # each with the number of its submission
        upcoming, abandoned = deque(islice(fresh, 1)), 0

        def fill(pool: Pool) -> None:
            capacity = self._gpu_capacity(pool) if pool is self.gpu_pool else pool.capacity()
            while upcoming and len(in_flight[pool]) < capacity:
                future = pool.submit(functions[pool], upcoming[0][0])
                in_flight[pool][future] = upcoming.popleft()
                future.add_done_callback(lambda future: finished.put((pool, future)))
                upcoming.extend(islice(fresh, 0 if upcoming else 1))

        while upcoming or any(in_flight.values()):
            for pool in functions:
                fill(pool)
            try:
                pool, future = finished.get(timeout=POLL_SECONDS)
            except Empty:
                continue
            item, submission = in_flight[pool].pop(future)
            try:
                result = pool.result(future)
            except WorkerDiedError:
                if submission < MAX_SUBMISSIONS:
                    upcoming.append((item, submission + 1))
                else:
                    abandoned += 1
                continue
            yield result
        if abandoned:
            raise RunError(
                f"Workers died every time that they ran {format_count(abandoned, 'task')}. They "
                "may lack memory: their logs will say."
            )


def _without_gpus(function: Callable[[Item], Result], item: Item) -> Result:
    with gpus_hidden():
        return function(item)


def check_workers(workers: int | None, scheduler: str | None) -> None:
    """Refuse a number of workers that is not positive, or that does not go with the scheduler."""
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"The workers must be a whole number, 1 or more, not {workers!r}.")
    if workers and scheduler and scheduler != SLURM:
        raise InputError("Give either a number of local workers or a scheduler, not both.")
