"""What several routes share: the service, a job by its ID, paging, and sending files."""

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
from gpuens.service.uploads import describe_file


@dataclass(frozen=True)
class Service:
    """The parts of an open service."""

    root: Root
    access: Access
    jobs: Jobs
    schedules: Schedules
    results: Results


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


ServiceDep = Annotated[Service, Depends(_service)]


async def _job(service: ServiceDep, job_id: str) -> Job:
    return service.jobs.get(job_id)


JobDep = Annotated[Job, Depends(_job)]
Limit = Annotated[int, Query(ge=1, le=1000, description="The most items in a page.")]
Offset = Annotated[int, Query(ge=0, le=2**53, description="The previous page's `next_offset`.")]
DEFAULT_LIMIT = 100


def page_of_files(folder: Path, limit: int, offset: int) -> Paged[StoredFile]:
    """List a page of the files below a folder."""
    files = files_under(folder)
    items = [describe_file(path, folder) for path in files[offset : offset + limit]]
    return Paged[StoredFile].of(items, len(files), offset)


def file_response(folder: Path, name: str, *, inline: bool = False) -> FileResponse:
    """Send a file of a folder, as a download or, if `inline`, for the browser to show.

    Only files that gpuens made may be inline, since an uploaded page could run scripts.
    """
    if not (path := within(folder, name)).is_file():
        raise RefusedError(404, f"There is no file '{name}'.")
    if inline:
        return FileResponse(path)
    return FileResponse(path, media_type="application/octet-stream", filename=path.name)
