"""Where tasks run: in this process, on a local Dask cluster, or on a scheduler's workers."""

import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

from gpuens.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_SECONDS = 10
START_SECONDS = 300
TASKS_IN_FLIGHT_A_THREAD = 2
FEWEST_TASKS_FOR_A_CLUSTER = 4
WORKER_ENVIRONMENT = {
    # Dask's default hands freed memory straight back, so that every temporary faults in anew.
    "MALLOC_TRIM_THRESHOLD_": 1 << 30,
    "MALLOC_MMAP_THRESHOLD_": 1 << 28,
    "OMP_NUM_THREADS": 1,
    "OPENBLAS_NUM_THREADS": 1,
}

log = logging.getLogger(__name__)


def available_cores() -> int:
    from dask.system import cpu_count

    return int(cpu_count())


def check_workers(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and not (isinstance(workers, Integral) and workers >= 1):
        raise InputError(f"The workers must be a whole number, 1 or more, not {workers!r}.")
    if workers and scheduler:
        raise InputError("Give either a number of local workers or a scheduler, not both.")


def _worth_a_cluster(tasks: int) -> bool:
    return tasks >= FEWEST_TASKS_FOR_A_CLUSTER and available_cores() > 1


class Cluster(ExitStack):
    """Starts only when there is enough work for it, or when workers or a scheduler were asked for.

    With `workers` of 0 it never does. Each local worker takes `threads` tasks at once.
    """

    def __init__(self, workers: int | None, scheduler: str | None, threads: int = 1) -> None:
        super().__init__()
        self.workers, self.scheduler, self.threads = workers, scheduler, threads
        self.client: Client | None = None

    def prepare(self, tasks: int) -> None:
        """Returns at once, so that workers can start while the inputs are read."""
        if self.scheduler:
            self.client = self.client or self.enter_context(_connect(self.scheduler))
        elif self.workers or (self.workers is None and _worth_a_cluster(tasks)):
            self.client = self.client or self.enter_context(_local_client(self.threads))
            # Several threads mean a GPU, which one worker keeps busy.
            wanted = min(tasks, self.workers or (available_cores() if self.threads == 1 else 1))
            local: Any = self.client.cluster
            local.scale(max(wanted, len(local.worker_spec)))

    def run(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Results as they come. With few tasks in flight, the scheduler holds few inputs."""
        if (client := self.client) is None:
            yield from map(function, items)
            return
        from distributed import as_completed

        if client.cluster:  # a worker that cannot start must not leave the run waiting for ever
            client.wait_for_workers(1, timeout=START_SECONDS)
        waiting, running = iter(items), as_completed(loop=client.loop)
        while True:
            starting = len(client.cluster.worker_spec) * self.threads if client.cluster else 1
            threads = max(starting, sum(client.nthreads().values()))
            room = TASKS_IN_FLIGHT_A_THREAD * threads - running.count()
            for item in islice(waiting, max(room, 0)):
                running.add(client.submit(function, item, pure=False))
            if running.is_empty():
                return
            yield next(running).result()


@contextmanager
def _local_client(threads: int) -> Iterator["Client"]:
    """On loopback, with no dashboard and as yet no workers."""
    import dask.config
    from distributed import Client, LocalCluster

    environment = WORKER_ENVIRONMENT | {"ZARR_THREADING__MAX_WORKERS": threads}
    settings = {
        "distributed.nanny.pre-spawn-environ": environment,
        "distributed.scheduler.worker-saturation": 1.0,
        # These watchers take CPU time from the workers, for a dashboard that is absent.
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.worker.memory.monitor-interval": "5s",
        "distributed.scheduler.work-stealing": False,
    }
    with (
        _main_script_hidden(),
        _environment_restored(environment),
        dask.config.set(settings),
        LocalCluster(
            n_workers=0,
            threads_per_worker=threads,
            memory_limit=0,
            preload=["gpuens.runs.worker_start"],
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def _connect(address: str) -> "Client":
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"No Dask scheduler answers at '{address}' ({error}).") from None
    if not client.nthreads():
        log.warning(f"The scheduler at {address} has no workers yet. Waiting for one.")
    return client


@contextmanager
def _environment_restored(names: Iterable[str]) -> Iterator[None]:
    """Dask passes variables to its workers by setting them in this process."""
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


@contextmanager
def _main_script_hidden() -> Iterator[None]:
    """A spawned worker would run the user's script again, unless it had a `__main__` guard."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {
        name: main.pop(name) for name in ("__file__", "__spec__") if name in main
    }
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)
