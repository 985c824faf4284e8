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
from gpuens.data.calendar import current_water_year
from gpuens.data.files import TableSource, check_confined, confined_to
from gpuens.data.job import EVERY_DAY, JobSource, JobSpec, source_name
from gpuens.errors import InputError, format_bytes
from gpuens.runs.runner import job_and_method
from gpuens.service.root import Root, within
from gpuens.service.schemas import JobRequest, RefusedError

MEMBER_BYTES = 4
BYTES_BESIDE_MEMBERS = 200  # a forecast's status, fold and weights
TRACE_VARIABLES = 2


@dataclass(frozen=True)
class Admitted:
    inputs: list[str]  # in the data folder
    fingerprint: str  # equal for requests that would give the same result


@contextmanager
def reading_data(root: Root) -> Iterator[set[Path]]:
    """Yields the paths that are named or read meanwhile."""
    try:
        with confined_to(root.data) as named:
            yield named
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}).") from None


def in_data(root: Root, name: str) -> str:
    """With any settings that follow the name."""
    source = TableSource.parse(named := f"{root.data / name}")
    check_confined(source.path)
    if not source.path.is_file():
        raise InputError(f"{name}: no such file has been uploaded. GET /api/data lists them.")
    return named


def job_source(root: Root, request: JobRequest) -> JobSource:
    return in_data(root, request.job) if isinstance(request.job, str) else request.job


def fetch_folder(root: Root, request: JobRequest) -> Path:
    return within(root.data, str(request.job)).parent


def admit(root: Root, request: JobRequest, *, is_fetched: bool = False) -> Admitted:
    """A job whose data are yet to be fetched can be read only once they are."""
    with reading_data(root) as named:
        if request.fetch and not is_fetched:
            gpuens.fetch(fetch_folder(root, request), **request.fetch.model_dump(), dry_run=True)
            named.clear()
        else:
            _read(root, request)
        files = sorted(path.resolve() for path in named if path.is_file())
    inputs = [str(path.relative_to(root.data)) for path in files]
    versions = [(path.stat().st_size, path.stat().st_mtime_ns) for path in files]
    facts = [request.model_dump(), inputs, versions, current_water_year(), gpuens.__version__]
    return Admitted(inputs, hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest())


def _read(root: Root, request: JobRequest) -> None:
    source = job_source(root, request)
    job, _ = job_and_method(
        source,
        request.method,
        request.model_dump(include={"target", "units"}),
        request.model_dump(include={"validation", "members", "seed"}),
        **({"traces": {"months": request.months}} if request.kind == "traces" else {}),
    )
    if request.official is not None:
        in_data(root, request.official)
    size = _archive_bytes(
        request, job, gpuens.check(source, target=request.target, units=request.units)
    )
    if size > (most := root.max_job_gb * 2**30):
        raise RefusedError(
            413,
            f"{source_name(source)}: its forecasts would take about {format_bytes(size)}, over "
            f"this service's limit of {format_bytes(most)}. Ask for fewer members, sites or issue "
            "dates.",
        )


def _archive_bytes(request: JobRequest, job: JobSpec, checked: xr.Dataset) -> float:
    """Before compression."""
    settings, years = job.hindcast, checked.sizes["year"]
    if settings.years:
        years = max(years, settings.years[1] - settings.years[0] + 1)
    members = settings.members * MEMBER_BYTES
    if request.kind == "traces" and job.traces:
        members *= job.traces.months * TRACE_VARIABLES
    if request.kind == "guidance":
        issues = len(EVERY_DAY) if job.data.is_daily else len(job.issues)
        return checked.sizes["site"] * issues * (members + years * BYTES_BESIDE_MEMBERS)
    places = checked.sizes["site"] * len(job.issues)
    if request.kind == "forecast" or request.year:
        return places * (members + BYTES_BESIDE_MEMBERS)
    if (request.validation or settings.validation) == "drop10":
        years = settings.repeats * math.ceil(years / 10)
    return places * years * (members + BYTES_BESIDE_MEMBERS)
