"""Run tasks on a Dask cluster: a local one, or a scheduler that the user names."""

import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

from gpuens.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

CONNECT_SECONDS = 10
TASKS_IN_FLIGHT_A_THREAD = 3

log = logging.getLogger(__name__)


def available_cores() -> int:
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


@contextmanager
def local_cluster(workers: int) -> Iterator["Client"]:
    """One single-threaded process a worker, on loopback, with no dashboard."""
    from distributed import Client, LocalCluster

    with (
        _main_script_hidden(),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def remote_cluster(address: str) -> Iterator["Client"]:
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"No Dask scheduler answers at '{address}' ({error}).") from None
    with client:
        if not client.nthreads():
            log.warning(f"The scheduler at {address} has no workers yet. Waiting for one.")
        yield client


def as_finished(
    client: "Client", function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """Only a few tasks a thread are in flight, so the scheduler never holds all of their inputs."""
    from distributed import as_completed

    waiting, running = iter(items), as_completed(loop=client.loop)
    while True:
        room = TASKS_IN_FLIGHT_A_THREAD * max(1, sum(client.nthreads().values())) - running.count()
        for item in islice(waiting, max(room, 0)):
            running.add(client.submit(function, item, pure=False))
        if running.is_empty():
            return
        yield next(running).result()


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
