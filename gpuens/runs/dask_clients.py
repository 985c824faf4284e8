"""Start Dask's worker processes, on this machine or on Slurm, or connect to a scheduler."""

import logging
import os
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from gpuens.errors import InputError, describe_error, require_extra

if TYPE_CHECKING:
    from distributed import Client, Security

CONNECT_SECONDS = 10
SQUEUE_SECONDS = 30
WAITING_STATES = "PENDING,CONFIGURING,SUSPENDED"  # of a Slurm job that may yet bring a worker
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


@contextmanager
def local_client(processes: int, threads: int) -> Iterator["Client"]:
    """Start worker processes on this machine, without waiting for them."""
    from distributed import LocalCluster

    with _client_on_this_machine(LocalCluster, 0, threads) as client:
        local: Any = client.cluster
        local.scale(processes)
        yield client


@contextmanager
def gpu_client(processes: int, threads: int) -> Iterator["Client"]:
    """Start a local cluster with a worker for each GPU."""
    from dask_cuda import LocalCUDACluster

    # No task's result is a device array, so there is nothing to spill.
    # It adds a preload that checks the device. A `preload_argv` from here would garble that.
    with _client_on_this_machine(
        LocalCUDACluster, processes, threads, device_memory_limit=None
    ) as client:
        yield client


@contextmanager
def _client_on_this_machine(
    cluster_class: Any, processes: int, threads: int, **options: Any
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
            n_workers=processes,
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
def slurm_client() -> Iterator["Client"]:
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


def slurm_wait(client: "Client") -> str | None:
    """Say why some of this client's Slurm jobs wait in the queue, or return None if none does.

    A queue that cannot be read may hold some.
    """
    cluster: Any = client.cluster
    ours = {str(job.job_id) for job in list(cluster.workers.values())}
    options = "--noheader", f"--user={os.getuid()}", f"--states={WAITING_STATES}", "--format=%i %r"
    try:
        listing = subprocess.check_output(
            ["squeue", *options], text=True, stderr=subprocess.DEVNULL, timeout=SQUEUE_SECONDS
        )
    except (OSError, subprocess.SubprocessError):
        return "squeue does not answer"
    jobs = (line.strip().partition(" ") for line in listing.splitlines())
    reasons = sorted({reason for job, _, reason in jobs if job in ours})
    return f"reason: {', '.join(reasons)}" if reasons else None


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
def existing_client(address: str) -> Iterator["Client"]:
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
            with suppress(TimeoutError):  # from a scheduler that has stopped answering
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
