"""The commands that run the service, and send it jobs."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import gpuens
from gpuens.cli import options
from gpuens.cli.options import keywords
from gpuens.errors import RunError
from gpuens.service import serve as defaults


def serve(
    context: Context,
    root: Annotated[
        Path, Option(metavar="FOLDER", help="The folder for its input files, results and database.")
    ],
    port: Annotated[
        int, Option(metavar="N", help="The port to listen on. 0 takes any free port.")
    ] = defaults.DEFAULT_PORT,
    host: Annotated[
        str,
        Option(
            metavar="ADDRESS",
            help="The address to listen on. 0.0.0.0 opens the service to the network.",
        ),
    ] = defaults.DEFAULT_HOST,
    backend: options.Backend = "auto",
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    max_upload_mb: Annotated[
        float, Option(metavar="MB", help="The largest upload.")
    ] = defaults.MAX_UPLOAD_MB,
    max_unpacked_mb: Annotated[
        float, Option(metavar="MB", help="The largest size of an upload once it is unpacked.")
    ] = defaults.MAX_UNPACKED_MB,
    max_job_gb: Annotated[
        float, Option(metavar="GB", help="The largest size of a job's forecasts, uncompressed.")
    ] = defaults.MAX_JOB_GB,
    max_queue: Annotated[
        int, Option(metavar="N", help="The most jobs that may wait.")
    ] = defaults.MAX_QUEUE,
) -> None:
    """Serve the job API, the schedules and the web page.

    Requests must carry the token in the environment variable GPUENS_TOKEN. If that is not set, a
    token is generated and printed, once, at the first start.
    """
    gpuens.serve(**keywords(context))


def submit(
    context: Context,
    job: Annotated[
        str, Argument(help="A job or a table, on this machine or in the service's data folder.")
    ],
    url: Annotated[
        str, Option("--url", envvar="GPUENS_URL", metavar="URL", help="The service's URL.")
    ] = f"http://{defaults.DEFAULT_HOST}:{defaults.DEFAULT_PORT}",
    kind: Annotated[
        str, Option(metavar="NAME", help="What to run: hindcast, forecast, guidance or traces.")
    ] = "hindcast",
    label: Annotated[
        str | None, Option(metavar="TEXT", help="The job's name on the web page.")
    ] = None,
    target: options.Target = None,
    units: options.Units = None,
    method: options.Method = None,
    validation: options.Validation = None,
    members: options.Members = None,
    seed: options.Seed = None,
    year: options.WaterYear = None,
    issue: options.LastIssue = None,
    official: options.Official = None,
    months: options.Months = None,
    follow: Annotated[
        bool, Option(help="Wait for the job to end, and show its log meanwhile.")
    ] = True,
    as_json: options.AsJson = False,
) -> None:
    """Send a job and its files to a service.

    The token is read from the environment variable GPUENS_TOKEN. The same command on unchanged
    files finds the same job again, so it is safe to repeat.
    """
    record = gpuens.submit(**keywords(context))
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
