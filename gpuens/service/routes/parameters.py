"""What several routes take."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from fastapi import Depends, Query, Request
from fastapi.responses import FileResponse

from gpuens.service.jobs import Jobs
from gpuens.service.results import Results
from gpuens.service.root import Root, files_under, within
from gpuens.service.schedules import Schedules
from gpuens.service.schemas import Job, Paged, RefusedError, StoredFile
from gpuens.service.tokens import Access
from gpuens.service.uploads import described_file


@dataclass(frozen=True)
class Service:
    root: Root
    access: Access
    jobs: Jobs
    schedules: Schedules
    results: Results


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


Served = Annotated[Service, Depends(_service)]


async def _job(service: Served, job_id: str) -> Job:
    return service.jobs.get(job_id)


NamedJob = Annotated[Job, Depends(_job)]
Limit = Annotated[int, Query(ge=1, le=1000, description="The most items in a page.")]
Offset = Annotated[int, Query(ge=0, le=2**53, description="The last page's `next_offset`.")]
USUAL_LIMIT = 100


def page_of_files(folder: Path, limit: int, offset: int) -> Paged[StoredFile]:
    files = files_under(folder)
    shown = [described_file(path, folder) for path in files[offset : offset + limit]]
    return Paged[StoredFile].of(shown, len(files), offset)


def file_answer(folder: Path, name: str, *, is_ours: bool = False) -> FileResponse:
    """Only a file that gpuens made may be shown as a page."""
    if not (path := within(folder, name)).is_file():
        raise RefusedError(404, f"There is no file '{name}'.")
    if is_ours:
        return FileResponse(path)
    return FileResponse(path, media_type="application/octet-stream", filename=path.name)
