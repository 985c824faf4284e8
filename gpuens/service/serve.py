"""`gpuens.serve`, and its defaults.

The command line takes the defaults from here, so nothing heavy may be imported at the top.
"""

from __future__ import annotations

import os
from os import PathLike
from pathlib import Path

from gpuens.errors import InputError, require_extra

DEFAULT_HOST = "127.0.0.1"
DEFAULT_PORT = 8000
MAX_UPLOAD_MB = 500
MAX_UNPACKED_MB = 2000
MAX_JOB_GB = 50
MAX_QUEUE = 100


def serve(
    root: str | PathLike[str],
    port: int = DEFAULT_PORT,
    *,
    host: str = DEFAULT_HOST,
    backend: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    max_upload_mb: float = MAX_UPLOAD_MB,
    max_unpacked_mb: float = MAX_UNPACKED_MB,
    max_job_gb: float = MAX_JOB_GB,
    max_queue: int = MAX_QUEUE,
) -> None:
    """Serve the job API, the schedules and the web page, until SIGINT or SIGTERM.

    It prints `Serving at URL` once it listens. Jobs run one at a time, in the order submitted. A
    job that is running when the service stops resumes at the next start. It needs the `service`
    extra, and Linux or macOS.

    Requests must carry the token in the environment variable `GPUENS_TOKEN`. If that is not set, a
    token is generated and printed, once, at the first start. `GPUENS_READ_TOKEN` may hold a second
    token, which can only read.

    Parameters
    ----------
    root : str or path
        The folder for the service's input files (`data/`), results (`jobs/`) and database. It is
        made if need be. Only one service may use it at a time.
    port : int, default 8000
        The port to listen on. 0 takes any free port.
    host : str, default "127.0.0.1"
        The address to listen on. The default can be reached from this machine alone, and
        "0.0.0.0" from the network. The service has no TLS, so on a network put it behind a proxy
        that has.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        The back end of every job, as in `hindcast`.
    workers : int, optional
        The number of local workers or Slurm jobs for every job, as in `hindcast`.
    scheduler : str, optional
        The address of a Dask scheduler, or "slurm", as in `hindcast`. Its workers must see `root`
        under the same path.
    max_upload_mb : float, default 500
        The largest upload, in MB.
    max_unpacked_mb : float, default 2000
        The largest size of one upload once its zips, workbooks and gzip files are unpacked, in MB.
    max_job_gb : float, default 50
        The largest size of one job's forecasts before compression, in GB.
    max_queue : int, default 100
        The most jobs that may wait. Scheduled jobs are queued even beyond it.

    Raises
    ------
    InputError
        If the extra is not installed, a setting is invalid, the port cannot be listened on, or
        `root` cannot be written or is in use.

    See Also
    --------
    submit : Send a job to a service.

    Examples
    --------
    The call blocks, so this makes it in a second process, and reads the URL that it prints.

    >>> import os, secrets, subprocess, sys
    >>> import httpx
    >>> command = [sys.executable, "-c", "import gpuens; gpuens.serve('hindcasts', port=0)"]
    >>> env = os.environ | {"GPUENS_TOKEN": secrets.token_urlsafe()}
    >>> service = subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)
    >>> url = service.stdout.readline().split()[-1]
    >>> httpx.get(f"{url}/api/health").json()["status"]
    'ok'
    >>> httpx.get(f"{url}/api/jobs").status_code  # without the token
    401
    >>> service.terminate()
    >>> _ = service.communicate()
    """
    require_extra("service", "The service", "fastapi", "uvicorn", "cronsim", "altair", "vl_convert")
    if os.name != "posix":
        raise InputError("The service needs Linux or macOS.")

    from pydantic import ValidationError

    from gpuens.backends.select import check_backend_name
    from gpuens.data.job import explain_invalid
    from gpuens.runs.cluster import check_workers
    from gpuens.service.root import Root
    from gpuens.service.server import run_server

    check_backend_name(backend)
    check_workers(workers, scheduler)
    try:
        settings = Root(
            folder=Path(root).resolve(),
            backend=backend,
            workers=workers,
            scheduler=scheduler,
            max_upload_mb=max_upload_mb,
            max_unpacked_mb=max_unpacked_mb,
            max_job_gb=max_job_gb,
            max_queue=max_queue,
        )
    except ValidationError as error:
        raise InputError(explain_invalid(error, "The service", {})) from None
    run_server(settings, host, port)
