"""Choose where tasks run, hand them to the workers, and outlive those that die or fail."""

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
from gpuens.errors import InputError, RunError, describe_error, format_count
from gpuens.runs import dask_clients
from gpuens.runs.gpu_faults import GpuError
from gpuens.runs.pools import (
    DaskPool,
    Future,
    Pool,
    ProcessPool,
    SlurmPool,
    ThreadPool,
    WorkerDiedError,
)
from gpuens.runs.stalls import NoWorkersError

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
ALL_GPUS = "Every GPU"  # for a fault that is not known to be one device's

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
        self.warm_up: Callable[[], None] | None = None
        self.warming_up: Future | None = None
        self.gpu_faults: dict[str, str] = {}  # the cause, by GPU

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
        # Only a process that runs tasks may touch a GPU, since some admit just one process.
        if (processes := min(gpus, workers)) == 1:
            pool: Pool = self.enter_context(ThreadPool(workers))
        else:
            try:
                pool = self._start_processes(dask_clients.gpu_client, processes, workers)
            except Exception as error:  # dask-cuda passes on whatever the driver raises
                cause = f"dask-cuda did not start ({describe_error(error)})"
                if not beside_cores:
                    raise InputError(f"The cuda back end cannot run: {cause}.") from error
                self._note_gpu_fault(ALL_GPUS, cause)
                return
        self.gpu_pool, self.gpu_workers, self.uses_cores = pool, workers, beside_cores
        self.warm_up, self.warming_up = warm_up, pool.submit(warm_up)
        try:
            while not (beside_cores or self._is_warm(pool)):
                pool.watch([])
                time.sleep(POLL_SECONDS / 10)
        except NoWorkersError:
            if self.gpu_faults:
                cause = next(iter(self.gpu_faults.values()))
                raise InputError(f"The cuda back end cannot run: {cause}.") from None
            raise

    def _is_warm(self, pool: Pool) -> bool:
        """Say whether the GPUs have warmed up. If the one that tried has failed, another tries."""
        if self.warm_up and self.warming_up and self.warming_up.done():
            future, self.warming_up = self.warming_up, None
            try:
                pool.result(future)
            except GpuError as fault:
                self._hand_over(pool, fault)
                if not fault.falls_back:
                    self.warming_up = pool.submit(self.warm_up)
        return self.warming_up is None

    def _hand_over(self, pool: Pool, fault: GpuError) -> None:
        """Note a GPU's fault. Raise NoWorkersError if that leaves its pool with no worker."""
        if not fault.falls_back:
            try:
                pool.exclude(fault)
            except NoWorkersError:
                self.gpu_faults.setdefault(fault.gpu, fault.cause)
                raise
        self._note_gpu_fault(fault.gpu, fault.cause)

    def _note_gpu_fault(self, gpu: str, cause: str) -> None:
        if gpu not in self.gpu_faults:
            self.gpu_faults[gpu] = cause
            log.warning(f"{gpu} is out of use: {cause}. Its tasks go to the other workers.")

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
                self.remote = SlurmPool(self.enter_context(dask_clients.slurm_client()))
            else:
                client = self.enter_context(dask_clients.existing_client(self.scheduler))
                self.pool = self.remote = DaskPool(client)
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
        """Submit the items a few at a time, and resubmit those that a worker could not finish.

        With few tasks in flight, the inputs that they hold stay small.
        """
        finished: SimpleQueue[tuple[Pool, Future]] = SimpleQueue()
        in_flight: dict[Pool, dict[Future, tuple[Item, int]]] = {pool: {} for pool in functions}
        fresh = ((item, 1) for item in items)  # each with the number of its submission
        upcoming, abandoned = deque(islice(fresh, 1)), 0
        taking = list(functions)  # the pools that are still given tasks

        def fill(pool: Pool) -> None:
            capacity = pool.capacity() if pool is not self.gpu_pool or self._is_warm(pool) else 0
            while upcoming and len(in_flight[pool]) < capacity:
                future = pool.submit(functions[pool], upcoming[0][0])
                in_flight[pool][future] = upcoming.popleft()
                future.add_done_callback(lambda future: finished.put((pool, future)))
                upcoming.extend(islice(fresh, 0 if upcoming else 1))

        def take_back(pool: Pool, futures: list[Future]) -> None:
            pool.withdraw(futures)
            upcoming.extend(map(in_flight[pool].pop, futures))

        def retire(pool: Pool, error: RunError) -> None:
            """Leave the rest of the tasks to the other pool, or raise if there is none."""
            if taking == [pool]:
                raise error
            if pool in taking:
                taking.remove(pool)
                if pool is self.gpu_pool:
                    self._note_gpu_fault(ALL_GPUS, str(error).rstrip("."))
                else:
                    log.warning(f"{error} The GPUs take their tasks.")

        while upcoming or any(in_flight.values()):
            for pool, futures in in_flight.items():
                try:
                    take_back(pool, pool.watch(futures) if futures or pool in taking else [])
                    if pool in taking:
                        fill(pool)
                except (NoWorkersError, WorkerDiedError) as error:  # the latter in warming up
                    retire(pool, error)
                    take_back(pool, list(futures))
            try:
                pool, future = finished.get(timeout=POLL_SECONDS)
            except Empty:
                continue
            if future not in in_flight[pool]:  # it was taken back
                continue
            item, submission = in_flight[pool].pop(future)
            try:
                result = pool.result(future)
            except GpuError as fault:
                self._hand_over(pool, fault)
                upcoming.append((item, submission))
            except WorkerDiedError as error:
                if pool is self.gpu_pool and self.pool in taking:
                    retire(pool, error)
                elif submission == 1:
                    log.warning(f"{error} It is being tried again.")
                if submission < MAX_SUBMISSIONS:
                    upcoming.append((item, submission + 1))
                else:
                    abandoned += 1
            else:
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
