"""Serve the results of finished jobs: scores, forecasts, exports, files and archives."""

import json
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated, Any

from anyio import to_thread
from fastapi import APIRouter, Depends, Query
from fastapi import Path as InPath
from fastapi.responses import FileResponse, Response

import gpuens
from gpuens.data.option_lists import parse_list, parse_numbers, parse_years
from gpuens.products.text.comparisons import comparison_as_json
from gpuens.products.text.scores import score_names, scores_as_json
from gpuens.service.results import page_of_forecasts, select_ensembles, with_data_notes
from gpuens.service.routes.dependencies import (
    DEFAULT_LIMIT,
    JobDep,
    Limit,
    Offset,
    Service,
    ServiceDep,
    file_response,
    page_of_files,
)
from gpuens.service.schemas import Forecasts, Job, Paged, StoredFile, Text

DEFAULT_LEVELS = "0.1,0.3,0.5,0.7,0.9"
MAX_LEVELS = 101

router = APIRouter(prefix="/api", tags=["results"])


@dataclass(frozen=True)
class Selection:
    """The query parameters that choose sites, years and issue dates."""

    site: Annotated[list[Text] | None, Query(description="Repeat it for more sites.")] = None
    years: Annotated[Text | None, Query(examples=["1961-1970,1986"])] = None
    issues: Annotated[Text | None, Query(examples=["01-01,04-01"])] = None

    def arguments(self, **others: object) -> dict[str, Any]:
        """Give the selection, and any `others`, as keywords for a public function."""
        years, issues = parse_years(self.years), parse_list(self.issues)
        return {"sites": self.site, "years": years, "issues": issues, **others}


SelectionDep = Annotated[Selection, Depends()]


@router.get("/jobs/{job_id}/scores", response_model=dict[str, Any])
async def scores(
    service: ServiceDep,
    job: JobDep,
    selection: SelectionDep,
    by: Annotated[Text, Query(examples=["site,issue"])] = "issue",
    threshold: Text | None = None,
    variable: Text = "volume",
) -> FileResponse:
    """Score a job's forecasts, as `gpuens verify --json` does."""
    options = selection.arguments(
        by=parse_list(by) or "issue", threshold=threshold, variable=variable
    )

    def write(path: Path) -> None:
        result = gpuens.verify(service.results.archive(job), **options)
        path.write_text(scores_as_json(result, score_names(["all"])))

    results = service.results
    return FileResponse(await results.cached([job], options, ".json", write, results.scoring))


@router.get("/comparisons", response_model=dict[str, Any])
async def compare(
    service: ServiceDep,
    job: Annotated[list[Text], Query(description="Repeat it, with 2 to 20 jobs' IDs.")],
    selection: SelectionDep,
    by: Text = "issue",
) -> FileResponse:
    """Compare jobs' forecasts, as `gpuens compare --json` does. Each is named by its job's ID."""
    if not 2 <= len(set(job)) == len(job) <= 20:
        raise gpuens.InputError("Give 2 to 20 different jobs, as ?job=ID&job=ID.")
    jobs, options = [service.jobs.get(job_id) for job_id in job], selection.arguments(by=by)

    def write(path: Path) -> None:
        archives = {one.id: service.results.archive(one) for one in jobs}
        path.write_text(comparison_as_json(gpuens.compare(archives, **options)))

    results = service.results
    return FileResponse(await results.cached(jobs, options, ".json", write, results.scoring))


@router.get("/jobs/{job_id}/quantiles", response_model=Forecasts)
async def quantiles(
    service: ServiceDep,
    job: JobDep,
    selection: SelectionDep,
    levels: Annotated[Text, Query(description="Non-exceedance probabilities.")] = DEFAULT_LEVELS,
    variable: Text = "volume",
    limit: Limit = DEFAULT_LIMIT,
    offset: Offset = 0,
) -> Response:
    """List a page of forecasts, each with its `quantiles` at the `levels`."""
    numbers = parse_numbers("levels", levels, float)
    if not (0 < len(numbers) <= MAX_LEVELS and all(0 <= level <= 1 for level in numbers)):
        raise gpuens.InputError(f"levels: give 1 to {MAX_LEVELS} quantiles, from 0 to 1.")
    return await _forecasts_response(service, job, selection, variable, numbers, limit, offset)


@router.get("/jobs/{job_id}/members", response_model=Forecasts)
async def members(
    service: ServiceDep,
    job: JobDep,
    selection: SelectionDep,
    variable: Text = "volume",
    limit: Limit = DEFAULT_LIMIT,
    offset: Offset = 0,
) -> Response:
    """List a page of forecasts, each with its `members`. A page has at most a million members."""
    return await _forecasts_response(service, job, selection, variable, None, limit, offset)


async def _forecasts_response(
    service: Service,
    job: Job,
    selection: Selection,
    variable: str,
    levels: Sequence[float] | None,
    limit: int,
    offset: int,
) -> Response:
    def read() -> str:
        archive = service.results.archive(job)
        values = select_ensembles(archive, variable, **selection.arguments())
        return json.dumps(
            with_data_notes(page_of_forecasts(values, levels, limit, offset), archive)
        )

    answer = await to_thread.run_sync(read, limiter=service.results.slicing)
    return Response(answer, media_type="application/json")


@router.get("/jobs/{job_id}/exports/{name}", response_class=FileResponse)
async def export(
    service: ServiceDep,
    job: JobDep,
    name: Annotated[str, InPath(pattern=r"^[A-Za-z0-9_-]{1,80}\.(nc|csv|xml|xlsx|parquet|zip)$")],
    selection: SelectionDep,
    format: Text | None = None,
    repeat: Annotated[int | None, Query(ge=0, le=10_000)] = None,
    shuffle: bool = False,
) -> FileResponse:
    """Download the file that `gpuens export` writes under `name`. RiverWare's folder is zipped."""
    if name.endswith(".zip") != (format == "riverware"):
        raise gpuens.InputError("The format riverware, and no other, goes with the ending .zip.")
    options = selection.arguments(format=format, repeat=repeat, shuffle=shuffle)

    def write(path: Path) -> None:
        with TemporaryDirectory(dir=service.root.scratch) as folder:
            output = Path(folder, name)
            try:
                gpuens.export(service.results.archive(job), output, **options)
            except gpuens.InputError as error:
                error.args = (str(error).replace(f"{folder}/", ""),)
                raise
            if output.is_dir():
                output = Path(shutil.make_archive(str(output), "zip", output))
            output.replace(path)

    results, suffix = service.results, Path(name).suffix
    # The NetCDF library, which reads inputs too, is not thread-safe.
    limiter = results.reading_inputs if suffix == ".nc" else results.exporting
    path = await results.cached([job], ("export", options), suffix, write, limiter)
    return FileResponse(path, filename=name)


@router.get("/jobs/{job_id}/files")
def list_files(
    service: ServiceDep, job: JobDep, limit: Limit = DEFAULT_LIMIT, offset: Offset = 0
) -> Paged[StoredFile]:
    """List a job's files: its summary, its page of plots, and any guidance workbooks."""
    return page_of_files(service.root.job(job.id).files, limit, offset)


@router.get("/jobs/{job_id}/files/{name:path}", response_class=FileResponse)
def file(service: ServiceDep, job: JobDep, name: str) -> FileResponse:
    """Get one of a job's files."""
    return file_response(service.root.job(job.id).files, name, inline=True)


@router.head("/jobs/{job_id}/archive/{key:path}", include_in_schema=False)
@router.get("/jobs/{job_id}/archive/{key:path}", response_class=FileResponse)
def archive_file(service: ServiceDep, job: JobDep, key: str) -> Response:
    """Get a file of a job's Zarr archive, or a byte range of one, for `xarray.open_zarr`."""
    if Path(key).name.startswith("."):  # Zarr tries format 2's names, and needs 404, not 422
        return Response(status_code=404)
    return file_response(service.root.job(job.id).archive, key)
