"""`gpuens.serve`."""

import os
from os import PathLike
from pathlib import Path

from pydantic import ValidationError

from gpuens.backends.select import check_backend_name
from gpuens.data.job import explain_invalid
from gpuens.errors import InputError, require_extra
from gpuens.runs.cluster import check_workers
from gpuens.service.root import Root


def serve(
    root: str | PathLike[str],
    port: int = 8000,
    *,
    host: str = "127.0.0.1",
    backend: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    max_upload_mb: float = 500,
    max_unpacked_mb: float = 2000,
    max_job_gb: float = 50,
    max_queue: int = 100,
) -> None:
    """Serve the job API and the web page from the folder `root`, until SIGINT or SIGTERM.

    The token is GPUENS_TOKEN, or else one that is generated and printed at the first start.
    GPUENS_READ_TOKEN may name another, which can only read. Port 0 takes any free port. `backend`,
    `workers` and `scheduler` are those of `hindcast`, for every job.
    """
    require_extra("service", "The service", "fastapi", "uvicorn", "cronsim", "altair", "vl_convert")
    if os.name != "posix":
        raise InputError("The service needs Linux or macOS.")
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
