"""The job that a GPU is for: `westwide_full.toml`, issued on every day from January to July."""

import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from benchmarks.common.figures import Figure
from benchmarks.common.jobs import DAILY_ISSUES, archive_size, real_job_with
from benchmarks.common.measuring import plain_write_seconds, run_hindcast


def _write_job(job: dict[str, dict[str, Any]], path: Path) -> None:
    """Write tables of strings, numbers and lists as TOML, which spells those as JSON does."""
    lines = []
    for name, table in job.items():
        lines.append(f"[{name}]")
        lines += [f"{key} = {json.dumps(value, default=str)}" for key, value in table.items()]
    path.write_text("\n".join(lines))


def measure(scratch: Path) -> Iterator[Figure]:
    job, archive = scratch / "large.toml", scratch / "large.zarr"
    _write_job(real_job_with("westwide_full", issues=DAILY_ISSUES), job)
    run = run_hindcast(job, archive)
    members, size = archive_size(archive)
    backend = xr.open_zarr(archive, chunks=None).attrs["backend"]
    shutil.rmtree(archive)
    write = plain_write_seconds(scratch, size)

    yield Figure(f"the whole command ({backend})", run.seconds, "s")
    yield Figure("members", members / 1e6, "million")
    yield Figure("size of the archive", size / 1e9, "GB")
    yield Figure("members a second", members / run.seconds / 1e6, "million")
    yield Figure("a plain write of as many bytes", write, "s")
    yield Figure("share of that write's rate", 100 * write / run.seconds, "%")
    yield Figure("peak memory of the client", run.client_megabytes, "MB", at_most=1000)
    if run.worker_megabytes:
        yield Figure("peak memory of a child process", run.worker_megabytes, "MB")
