"""The commands that run the service, and send it jobs."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gpuens
from gpuens.cli.options import (
    AsJson,
    Backend,
    LastIssue,
    Members,
    Method,
    Months,
    Official,
    Scheduler,
    Seed,
    Target,
    Units,
    Validation,
    WaterYear,
    Workers,
)
from gpuens.errors import RunError


def serve(
    root: Annotated[Path, Option(metavar="FOLDER", help="For its data, jobs and database.")],
    port: Annotated[int, Option(help="0 takes any free one.")] = 8000,
    host: Annotated[str, Option(metavar="ADDRESS", help="0.0.0.0 is the network.")] = "127.0.0.1",
    backend: Backend = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    max_upload_mb: Annotated[float, Option(help="Of one upload.")] = 500,
    max_unpacked_mb: Annotated[float, Option(help="Of one upload, unpacked.")] = 2000,
    max_job_gb: Annotated[float, Option(help="Of one job's forecasts.")] = 50,
    max_queue: Annotated[int, Option(help="Jobs that may wait.")] = 100,
) -> None:
    """Serve the job API, schedules and web page. The token is GPUENS_TOKEN, or is generated."""
    gpuens.serve(
        root,
        port,
        host=host,
        backend=backend,
        workers=workers,
        scheduler=scheduler,
        max_upload_mb=max_upload_mb,
        max_unpacked_mb=max_unpacked_mb,
        max_job_gb=max_job_gb,
        max_queue=max_queue,
    )


def submit(
    job: Annotated[str, Argument(help="A job or table here, or in the service's data folder.")],
    url: Annotated[
        str, Option("--url", envvar="GPUENS_URL", metavar="URL", help="Of the service.")
    ] = "http://127.0.0.1:8000",
    kind: Annotated[
        str, Option(metavar="NAME", help="hindcast, forecast, guidance or traces.")
    ] = "hindcast",
    label: Annotated[str | None, Option(metavar="TEXT", help="Its name on the web page.")] = None,
    target: Target = None,
    units: Units = None,
    method: Method = None,
    validation: Validation = None,
    members: Members = None,
    seed: Seed = None,
    year: WaterYear = None,
    issue: LastIssue = None,
    official: Official = None,
    months: Months = None,
    follow: Annotated[bool, Option(help="Show its log until it ends.")] = True,
    as_json: AsJson = False,
) -> None:
    """Send a job and its files to a service, and follow it. The token is GPUENS_TOKEN."""
    record = gpuens.submit(
        job,
        url,
        kind=kind,
        label=label,
        follow=follow,
        target=target,
        units=units,
        method=method,
        validation=validation,
        members=members,
        seed=seed,
        year=year,
        issue=issue,
        official=official,
        months=months,
    )
    if as_json:
        print(json.dumps(record, indent=2))
    else:
        print(record.get("summary", ""), end="")
        print(f"Job {record['id']}: {record['state']}.")
        for name in ("archive", "page"):
            if record[name]:
                print(f"Its {name}: {url.rstrip('/')}{record[name]}")
    if record["error"] or record["state"] == "cancelled":
        raise RunError(record["error"] or "The job was cancelled.")
