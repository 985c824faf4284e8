"""Read a submitted job, to refuse it before it waits in the queue."""

import hashlib
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

import gpuens
from gpuens.archive.size import forecast_bytes
from gpuens.data.calendar import current_water_year
from gpuens.data.files import TableSource, check_confined, confined_to
from gpuens.data.job import EVERY_DAY, JobSource, JobSpec, source_name
from gpuens.errors import InputError, format_bytes
from gpuens.models.base import Method
from gpuens.products.diagnostics.check import check_job
from gpuens.runs.runner import job_and_method
from gpuens.service.root import Root, within
from gpuens.service.schemas import JobRequest, RefusedError

TRACE_VARIABLES = 2  # a site's whole flow, and its intervening flow
GUIDANCE_ELEMENTS = 5  # of a station: snow, precipitation, and three that allow for melt


@dataclass(frozen=True)
class Admitted:
    """What is known of a request that may join the queue."""

    inputs: list[str]  # in the data folder
    fingerprint: str  # equal for requests that would give the same result


def admit(root: Root, request: JobRequest, *, is_fetched: bool = False) -> Admitted:
    """Check a request and its data, and list the files that it depends on.

    If the data are yet to be fetched, only the arguments of the fetch can be checked.
    """
    with reading_data(root) as named:
        if request.fetch and not is_fetched:
            gpuens.fetch(fetch_folder(root, request), **request.fetch.model_dump(), dry_run=True)
            named.clear()
        else:
            _check_job(root, request)
        files = sorted(path.resolve() for path in named if path.is_file())
    inputs = [str(path.relative_to(root.data)) for path in files]
    versions = [(path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    identity = [request.model_dump(), inputs, versions, current_water_year(), gpuens.__version__]
    return Admitted(
        inputs, hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    )


@contextmanager
def reading_data(root: Root) -> Iterator[set[Path]]:
    """Confine the body to the service's data folder, and yield the paths that it names or reads."""
    try:
        with confined_to(root.data) as named:
            yield named
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}).") from None


def in_data(root: Root, name: str) -> str:
    """Return an uploaded file's full name, with any `::` settings, or raise if it is absent."""
    full_name = str(root.data / name)
    source = TableSource.parse(full_name)
    check_confined(source.path)
    if not source.path.is_file():
        raise InputError(f"{name}: no such file has been uploaded. GET /api/data lists them.")
    return full_name


def job_source(root: Root, request: JobRequest) -> JobSource:
    """Return a request's job as the public functions take it: a file's name or a dictionary."""
    return in_data(root, request.job) if isinstance(request.job, str) else request.job


def fetch_folder(root: Root, request: JobRequest) -> Path:
    """Return the folder that a request's `fetch` fills, which is that of its job file."""
    return within(root.data, str(request.job)).parent


def requested_job(source: JobSource, request: JobRequest) -> tuple[JobSpec, Method]:
    """Load a job with a request's options, whose method decides which files are read."""
    return job_and_method(
        source,
        request.method,
        request.model_dump(include={"target", "units"}),
        request.model_dump(include={"validation", "members", "seed"}),
        **({"traces": {"months": request.months}} if request.kind == "traces" else {}),
    )


def _check_job(root: Root, request: JobRequest) -> None:
    """Read the job and its records, and refuse it if its results would be too large."""
    source = job_source(root, request)
    job, method = requested_job(source, request)
    if request.official is not None:
        in_data(root, request.official)
    size = _archive_bytes(request, job, check_job(job, method))
    if size > (limit := root.max_job_gb * 2**30):
        raise RefusedError(
            413,
            f"{source_name(source)}: its forecasts would take about {format_bytes(size)}, over "
            f"this service's limit of {format_bytes(limit)}. Ask for fewer members, sites or issue "
            "dates.",
        )


def _archive_bytes(request: JobRequest, job: JobSpec, checked: xr.Dataset) -> float:
    """Count the forecasts that a request would make, and estimate their uncompressed size."""
    settings, sites, years = job.hindcast, checked.sizes["site"], checked.sizes["year"]
    if settings.years:
        years = max(years, settings.years[1] - settings.years[0] + 1)
    values, stations = settings.members, int(checked["stations"].max())
    weights = stations * checked.attrs["elements"]
    if request.kind == "traces" and job.traces:
        values, weights = values * job.traces.months * TRACE_VARIABLES, 0
    if request.kind == "guidance":
        # Only one year has members and stations' weights. Every year has the other variables.
        issues = len(EVERY_DAY) if job.data.is_daily else len(job.issues)
        weights = stations * GUIDANCE_ELEMENTS
        this_year = forecast_bytes(
            sites * issues, values, compressed=False, station_weights=weights
        )
        return this_year + forecast_bytes(sites * issues * (years - 1), 0, compressed=False)
    if request.kind == "forecast" or request.year:
        years = 1
    elif settings.validation == "drop10":
        years = settings.repeats * math.ceil(years / 10)
    forecasts = sites * len(job.issues) * years
    return forecast_bytes(forecasts, values, compressed=False, station_weights=weights)
