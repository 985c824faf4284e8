"""Run tasks in this process or on Dask workers of any kind, and outlive those that die."""

import logging
import os
import pkgutil
import shutil
import socket
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from itertools import islice
from multiprocessing import resource_tracker
from numbers import Integral
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, TypeVar

import gpuens
from gpuens.backends.base import Backend
from gpuens.errors import InputError, RunError, describe_error, format_count, require_extra

if TYPE_CHECKING:
    from distributed import Client, Future, Security

Item = TypeVar("Item")
Result = TypeVar("Result")

SLURM = "slurm"
START_SECONDS = 300
TASKS_IN_FLIGHT_PER_THREAD = 2
MIN_TASKS_FOR_A_CLUSTER = 4
# Dask gives up on a submission after four dead workers, which pre-emption can cause.
MAX_SUBMISSIONS = 3
# A task carries its sites' records, which for daily issue dates are past Dask's 10 MB warning.
ANY_TASK_SIZE = {"distributed.admin.large-graph-warning-threshold": "1TB"}
CONNECT_SECONDS = 10
NO_DASHBOARD = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
WORKER_ENVIRONMENT = {
    # Dask's default hands freed memory straight back, so that every temporary faults in anew.
    "MALLOC_TRIM_THRESHOLD_": 1 << 30,
    "MALLOC_MMAP_THRESHOLD_": 1 << 28,
    "OMP_NUM_THREADS": 1,
    "OPENBLAS_NUM_THREADS": 1,
}
LOCAL_SETTINGS = {
    "distributed.scheduler.worker-saturation": 1.0,
    # These watchers take CPU time from the workers, for a dashboard that is absent.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "5s",
    "distributed.scheduler.work-stealing": False,
}

log = logging.getLogger(__name__)


class Cluster(ExitStack):
    """Where tasks run: in this process, on local workers, on Slurm, or at an existing scheduler.

    Enter it, call `prepare`, and then `run`; leaving it stops whatever it started. Workers start
    only when there is enough work for them, or when they or a scheduler were asked for. With
    `workers` of 0 they never do. Each local worker takes `threads` tasks at once.
    """

    def __init__(self, workers: int | None, scheduler: str | None) -> None:
        super().__init__()
        self.workers, self.scheduler = workers, scheduler
        self.threads, self.gpus = 1, 0
        self.client: Client | None = None
        self.is_prepared = False

    def configure_for(self, backend: Backend) -> None:
        """Fit the local workers to a back end: their threads, and one worker for each GPU."""
        self.threads, self.gpus = backend.tasks_at_once, backend.gpus
        if self.gpus > 1 and not find_spec("dask_cuda"):
            log.warning(f"Using one of {self.gpus} GPUs. To use them all: pip install dask-cuda")
            self.gpus = 1

    def expected_workers(self, tasks: int) -> int:
        """Count the workers that would run this many tasks; 0 means this process.

        An existing scheduler's workers are counted by their threads.
        """
        if self.scheduler == SLURM:
            return self.workers or 1
        if self.scheduler:
            return sum(self.client.nthreads().values()) if self.client else 0
        if self.workers is not None:
            return self.workers
        is_worth_it = tasks >= MIN_TASKS_FOR_A_CLUSTER and available_cores() > 1
        return (self.gpus or available_cores()) if is_worth_it else 0

    def connect(self) -> None:
        """Connect to the scheduler, if one is named. Slurm is not yet asked for any node."""
        if self.scheduler and not self.client:
            if self.scheduler == SLURM:
                self.client = self.enter_context(_slurm_client())
            else:
                self.client = self.enter_context(_existing_client(self.scheduler))
            _check_worker_versions(self.client)

    def prepare(self, tasks: int) -> None:
        """Ask for the workers that this many tasks need.

        It does not wait for them, so that they can start while the inputs are read.
        """
        self.connect()
        self.is_prepared = True
        if self.scheduler not in (None, SLURM) or not (workers := self.expected_workers(tasks)):
            return
        if self.scheduler and self.client:
            slurm: Any = self.client.cluster
            jobs = min(tasks, workers)
            slurm.adapt(minimum_jobs=jobs, maximum_jobs=jobs)  # so that one that ends is replaced
            log.info(f"Asking Slurm for {format_count(jobs, 'job')}. Tasks start as they arrive.")
        elif self.gpus > 1:
            workers = min(workers, self.gpus)
            self.client = self.client or self.enter_context(_gpu_client(workers, self.threads))
        else:
            self.client = self.client or self.enter_context(_local_client(self.threads))
            local: Any = self.client.cluster
            local.scale(max(min(tasks, workers), len(local.worker_spec)))

    def run(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Call `function` on each item, and yield the results in the order that they finish."""
        if (client := self.client) is None or not self.is_prepared:
            yield from map(function, items)
            return
        from concurrent.futures import CancelledError

        from distributed.comm.core import CommClosedError

        try:
            if not self.scheduler:  # a worker that cannot start must not leave the run waiting
                client.wait_for_workers(1, timeout=START_SECONDS)
            yield from self._results(client, function, iter(items))
        except Exception as error:
            if client.status != "running" or isinstance(error, CancelledError | CommClosedError):
                raise RunError("The Dask scheduler has stopped answering.") from error
            _check_worker_versions(client)  # a late one may have failed even to unpack its task
            raise

    def _results(
        self, client: "Client", function: Callable[[Item], Result], waiting: Iterator[Item]
    ) -> Iterator[Result]:
        """Submit the items a few at a time, and resubmit those whose workers died.

        With few tasks in flight, the graph and the inputs that it holds stay small.
        """
        import dask.config
        from distributed import KilledWorker, as_completed

        running, abandoned = as_completed(loop=client.loop), 0
        in_flight: dict[Future[Result], tuple[Item, int]] = {}

        def submit(item: Item, submission: int) -> None:
            with dask.config.set(ANY_TASK_SIZE):
                future = client.submit(
                    _run_if_same_version, gpuens.__version__, function, item, pure=False
                )
            in_flight[future] = item, submission
            running.add(future)

        local: Any = client.cluster
        # Local workers that are still starting count already, so that tasks wait for them.
        min_threads = 1 if self.scheduler else len(local.worker_spec) * self.threads
        while True:
            threads = max(min_threads, sum(client.nthreads().values()))
            free_slots = TASKS_IN_FLIGHT_PER_THREAD * threads - len(in_flight)
            for item in islice(waiting, max(free_slots, 0)):
                submit(item, 1)
            if not in_flight:
                break
            for future in running.next_batch():
                item, submission = in_flight.pop(future)
                try:
                    result = future.result()
                except KilledWorker:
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


def _run_if_same_version(version: str, function: Callable[[Item], Result], item: Item) -> Result:
    if gpuens.__version__ != version:
        raise _version_error(socket.gethostname(), f"gpuens {gpuens.__version__}", version)
    return function(item)


def _check_worker_versions(client: "Client") -> None:
    """Raise if a worker lacks this version of gpuens. The question itself needs no gpuens."""
    answers = client.run(pkgutil.resolve_name, "gpuens:__version__", on_error="return")
    for worker, answer in answers.items():
        if isinstance(answer, ImportError):
            raise _version_error(worker, "no gpuens", gpuens.__version__)
        if isinstance(answer, str) and answer != gpuens.__version__:
            raise _version_error(worker, f"gpuens {answer}", gpuens.__version__)


def _version_error(worker: str, installed: str, wanted: str) -> InputError:
    return InputError(
        f"The worker at {worker} has {installed}, and this run needs {wanted}: their members could "
        "differ. Install the same version on every worker."
    )


@contextmanager
def _local_client(threads: int) -> Iterator["Client"]:
    """Start a local cluster that has no workers until it is scaled."""
    from distributed import LocalCluster

    with _client_on_this_machine(LocalCluster, 0, threads) as client:
        yield client


@contextmanager
def _gpu_client(workers: int, threads: int) -> Iterator["Client"]:
    """Start a local cluster with a worker for each GPU."""
    from dask_cuda import LocalCUDACluster

    # No task's result is a device array, so there is nothing to spill.
    # It appends a preload of its own, whose arguments must not reach ours.
    options: dict[str, Any] = {"device_memory_limit": None, "preload_argv": [[]]}
    with _client_on_this_machine(LocalCUDACluster, workers, threads, **options) as client:
        yield client


@contextmanager
def _client_on_this_machine(
    cluster_class: Any, workers: int, threads: int, **options: Any
) -> Iterator["Client"]:
    import dask.config
    from distributed import Client

    _start_quiet_resource_tracker()
    environment = WORKER_ENVIRONMENT | {"ZARR_THREADING__MAX_WORKERS": threads}
    with (
        _main_script_hidden(),
        _environment_restored(environment),
        dask.config.set(LOCAL_SETTINGS | {"distributed.nanny.pre-spawn-environ": environment}),
        cluster_class(
            n_workers=workers,
            threads_per_worker=threads,
            memory_limit=0,
            preload=["gpuens.runs.worker_preload"],
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": NO_DASHBOARD["dashboard_address"]},
            silence_logs=logging.CRITICAL,
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def _slurm_client() -> Iterator["Client"]:
    """Start a scheduler for Slurm, with no jobs yet. They follow `jobqueue.slurm` in Dask."""
    require_extra("slurm", "Running on Slurm", "dask_jobqueue", "cryptography")
    if not shutil.which("sbatch"):
        raise InputError("--scheduler slurm: this machine has no sbatch command.")
    import dask.config
    from dask_jobqueue.slurm import SLURMCluster
    from distributed import Client

    if not all(dask.config.get(f"jobqueue.slurm.{key}", None) for key in ("cores", "memory")):
        raise InputError(
            "--scheduler slurm: Dask's settings lack jobqueue.slurm.cores and memory. Point "
            "DASK_CONFIG at a copy of gpuens's cluster folder, with jobqueue.yaml filled in."
        )
    shared = Path(dask.config.get("jobqueue.slurm.shared-temp-directory", None) or ".").resolve()
    with (
        _dask_quiet() as level,
        TemporaryDirectory(prefix=".gpuens-keys-", dir=shared) as keys,
        SLURMCluster(
            security=_temporary_tls(Path(keys)),
            scheduler_options=NO_DASHBOARD
            | dask.config.get("jobqueue.slurm.scheduler-options", {}),
            silence_logs=level,
        ) as cluster,
    ):
        trial = subprocess.run(
            ["sbatch", "--test-only"], input=cluster.job_script(), capture_output=True, text=True
        )
        if trial.returncode:
            refusal = " ".join(trial.stderr.split())
            raise InputError(f"Slurm refuses the job in Dask's jobqueue.slurm settings: {refusal}")
        with Client(cluster, set_as_default=False) as client:
            yield client


def _temporary_tls(folder: Path) -> "Security":
    """Write new TLS keys to a folder, so that only those who can read it may connect.

    Slurm's scheduler needs them because it faces the network.
    """
    from distributed import Security

    generated = Security.temporary()
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    certificate.write_text(generated.tls_ca_file)
    key.write_text(generated.tls_client_key)
    files = {
        f"tls_{role}_{part}": str(path)
        for role in ("client", "scheduler", "worker")
        for part, path in (("cert", certificate), ("key", key))
    }
    return Security(require_encryption=True, tls_ca_file=str(certificate), **files)


@contextmanager
def _existing_client(address: str) -> Iterator["Client"]:
    """Connect to a running scheduler. For tls://, Dask's settings give the certificates."""
    from distributed import Client

    with _dask_quiet():
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            cause = describe_error(error)
            raise InputError(f"No Dask scheduler answers at '{address}' ({cause}).") from None
        try:
            if not client.nthreads():
                log.warning(f"The scheduler at {address} has no workers yet. Waiting for one.")
            yield client
        finally:
            client.close()


@contextmanager
def _dask_quiet() -> Iterator[int]:
    """Silence Dask's log unless GPUENS_DEBUG is set, and yield the level.

    Dask logs tracebacks for faults that are reported here in a line, or are overcome.
    """
    from distributed.utils import silence_logging_cmgr

    level = logging.INFO if os.environ.get("GPUENS_DEBUG") else logging.CRITICAL + 1
    with silence_logging_cmgr(level):
        yield level


def _start_quiet_resource_tracker() -> None:
    """Start multiprocessing's tracker so that it frees a killed worker's semaphores in silence."""
    if os.name == "posix":
        with _environment_restored(["PYTHONWARNINGS"]):
            os.environ["PYTHONWARNINGS"] = "ignore:resource_tracker"
            resource_tracker.ensure_running()


@contextmanager
def _environment_restored(names: Iterable[str]) -> Iterator[None]:
    """Restore these variables afterwards. Dask sets them here to pass them to its workers."""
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
    """Hide the user's script, which a spawned worker would run again if it had no main guard."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {
        name: main.pop(name) for name in ("__file__", "__spec__") if name in main
    }
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)
