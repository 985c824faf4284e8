"""What finished jobs hold."""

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
from gpuens.service.results import ensembles, page_of
from gpuens.service.routes.parameters import (
    USUAL_LIMIT,
    Limit,
    NamedJob,
    Offset,
    Served,
    Service,
    file_answer,
    page_of_files,
)
from gpuens.service.schemas import Forecasts, Job, Paged, StoredFile, Text

USUAL_LEVELS = "0.1,0.3,0.5,0.7,0.9"
MAX_LEVELS = 101

router = APIRouter(prefix="/api", tags=["results"])


@dataclass(frozen=True)
class Slice:
    site: Annotated[list[Text] | None, Query(description="Repeat it for more.")] = None
    years: Annotated[Text | None, Query(examples=["1961-1970,1986"])] = None
    issues: Annotated[Text | None, Query(examples=["01-01,04-01"])] = None

    def arguments(self, **others: object) -> dict[str, Any]:
        years, issues = parse_years(self.years), parse_list(self.issues)
        return {"sites": self.site, "years": years, "issues": issues, **others}


Chosen = Annotated[Slice, Depends()]


@router.get("/jobs/{job_id}/scores", response_model=dict[str, Any])
async def scores(
    service: Served,
    job: NamedJob,
    chosen: Chosen,
    by: Annotated[Text, Query(examples=["site,issue"])] = "issue",
    threshold: Text | None = None,
    variable: Text = "volume",
) -> FileResponse:
    """As `gpuens verify --json` gives them."""
    options = chosen.arguments(by=parse_list(by) or "issue", threshold=threshold, variable=variable)

    def write(path: Path) -> None:
        result = gpuens.verify(service.results.archive(job), **options)
        path.write_text(scores_as_json(result, score_names(["all"])))

    results = service.results
    return FileResponse(await results.cached([job], options, ".json", write, results.scoring))


@router.get("/comparisons", response_model=dict[str, Any])
async def compare(
    service: Served,
    job: Annotated[list[Text], Query(description="Repeat it, with 2 to 20 jobs' IDs.")],
    chosen: Chosen,
    by: Text = "issue",
) -> FileResponse:
    """As `gpuens compare --json` gives it, with the forecasts named by their jobs' IDs."""
    if not 2 <= len(set(job)) == len(job) <= 20:
        raise gpuens.InputError("Give 2 to 20 different jobs, as ?job=ID&job=ID.")
    jobs, options = [service.jobs.get(job_id) for job_id in job], chosen.arguments(by=by)

    def write(path: Path) -> None:
        archives = {one.id: service.results.archive(one) for one in jobs}
        path.write_text(comparison_as_json(gpuens.compare(archives, **options)))

    results = service.results
    return FileResponse(await results.cached(jobs, options, ".json", write, results.scoring))


@router.get("/jobs/{job_id}/quantiles", response_model=Forecasts)
async def quantiles(
    service: Served,
    job: NamedJob,
    chosen: Chosen,
    levels: Annotated[Text, Query(description="0.1 is the dry end.")] = USUAL_LEVELS,
    variable: Text = "volume",
    limit: Limit = USUAL_LIMIT,
    offset: Offset = 0,
) -> Response:
    """A page of forecasts, each with its `quantiles` at the `levels`."""
    wanted = parse_numbers("levels", levels, float)
    if not (0 < len(wanted) <= MAX_LEVELS and all(0 <= level <= 1 for level in wanted)):
        raise gpuens.InputError(f"levels: give 1 to {MAX_LEVELS} quantiles, from 0 to 1.")
    return await _rows(service, job, chosen, variable, wanted, limit, offset)


@router.get("/jobs/{job_id}/members", response_model=Forecasts)
async def members(
    service: Served,
    job: NamedJob,
    chosen: Chosen,
    variable: Text = "volume",
    limit: Limit = USUAL_LIMIT,
    offset: Offset = 0,
) -> Response:
    """A page of forecasts, each with its `members`. A page has at most a million of those."""
    return await _rows(service, job, chosen, variable, None, limit, offset)


async def _rows(
    service: Service,
    job: Job,
    chosen: Slice,
    variable: str,
    levels: Sequence[float] | None,
    limit: int,
    offset: int,
) -> Response:
    def read() -> str:
        values = ensembles(service.results.archive(job), variable, **chosen.arguments())
        return json.dumps(page_of(values, levels, limit, offset))

    answer = await to_thread.run_sync(read, limiter=service.results.slicing)
    return Response(answer, media_type="application/json")


@router.get("/jobs/{job_id}/exports/{name}", response_class=FileResponse)
async def export(
    service: Served,
    job: NamedJob,
    name: Annotated[str, InPath(pattern=r"^[A-Za-z0-9_-]{1,80}\.(nc|csv|xml|xlsx|parquet|zip)$")],
    chosen: Chosen,
    format: Text | None = None,
    repeat: Annotated[int | None, Query(ge=0, le=10_000)] = None,
    shuffle: bool = False,
) -> FileResponse:
    """As `gpuens export` writes a file of that name. RiverWare's folder comes as a zip."""
    if name.endswith(".zip") != (format == "riverware"):
        raise gpuens.InputError("The format riverware, and no other, goes with the ending .zip.")
    options = chosen.arguments(format=format, repeat=repeat, shuffle=shuffle)

    def write(path: Path) -> None:
        with TemporaryDirectory(dir=service.root.scratch) as folder:
            try:
                gpuens.export(service.results.archive(job), made := Path(folder, name), **options)
            except gpuens.InputError as error:
                error.args = (str(error).replace(f"{folder}/", ""),)
                raise
            Path(shutil.make_archive(str(made), "zip", made) if made.is_dir() else made).replace(
                path
            )

    results, ending = service.results, Path(name).suffix
    # The NetCDF library, which reads inputs too, bears only one thread at a time.
    line = results.reading_inputs if ending == ".nc" else results.exporting
    path = await results.cached([job], ("export", options), ending, write, line)
    return FileResponse(path, filename=name)


@router.get("/jobs/{job_id}/files")
def list_files(
    service: Served, job: NamedJob, limit: Limit = USUAL_LIMIT, offset: Offset = 0
) -> Paged[StoredFile]:
    """Its summary, its page of plots, and the workbooks of guidance."""
    return page_of_files(service.root.job(job.id).files, limit, offset)


@router.get("/jobs/{job_id}/files/{name:path}", response_class=FileResponse)
def file(service: Served, job: NamedJob, name: str) -> FileResponse:
    return file_answer(service.root.job(job.id).files, name, is_ours=True)


@router.head("/jobs/{job_id}/archive/{key:path}", include_in_schema=False)
@router.get("/jobs/{job_id}/archive/{key:path}", response_class=FileResponse)
def archive_file(service: Served, job: NamedJob, key: str) -> Response:
    """A file of its Zarr archive, or a range of one."""
    if Path(key).name.startswith("."):  # Zarr asks for format 2's files, and must hear "none"
        return Response(status_code=404)
    return file_answer(service.root.job(job.id).archive, key)
