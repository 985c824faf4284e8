"""Upload, list, download, delete and check the files that jobs read."""

import threading
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from anyio import open_file, to_thread
from fastapi import APIRouter, Query, Request
from fastapi.responses import FileResponse, Response

import gpuens
from gpuens.products.text.inputs import checked_as_json
from gpuens.service import uploads
from gpuens.service.admission import in_data, reading_data
from gpuens.service.root import within
from gpuens.service.routes.dependencies import (
    DEFAULT_LIMIT,
    Limit,
    Offset,
    ServiceDep,
    file_response,
    page_of_files,
)
from gpuens.service.schemas import DEMO_JOB_NAME, Paged, StoredFile, Text

ANY_BYTES = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}

router = APIRouter(prefix="/api", tags=["data"])
_data_lock = threading.Lock()  # held while the data folder changes


@router.get("/data")
def list_data(
    service: ServiceDep, limit: Limit = DEFAULT_LIMIT, offset: Offset = 0
) -> Paged[StoredFile]:
    """List the files in the data folder."""
    return page_of_files(service.root.data, limit, offset)


@router.put("/data/{name:path}", openapi_extra={"requestBody": {"content": ANY_BYTES}})
async def upload(
    service: ServiceDep, name: str, request: Request, replace: bool = False
) -> list[StoredFile]:
    """Store the request's body as a file. NAME.zip is unpacked into the folder NAME."""
    within(service.root.data, name)  # refuses a bad name before the body is read
    with TemporaryDirectory(dir=service.root.scratch) as folder:
        async with await open_file(received := Path(folder, "received"), "wb") as file:
            async for block in request.stream():
                await file.write(block)

        def store() -> list[StoredFile]:
            with _data_lock:
                return uploads.store(service.jobs, name, received, replace)

        return await to_thread.run_sync(store)


@router.get("/data/{name:path}", response_class=FileResponse)
def download(service: ServiceDep, name: str) -> FileResponse:
    """Download a file of the data folder."""
    return file_response(service.root.data, name)


@router.delete("/data/{name:path}", status_code=204)
def delete_data(service: ServiceDep, name: str) -> None:
    """Delete a file, or a folder with all its files, unless an active job reads it."""
    with _data_lock:
        uploads.remove(service.jobs, name)


@router.get("/checks")
async def check(
    service: ServiceDep,
    job: Annotated[Text, Query(examples=[DEMO_JOB_NAME])],
    target: Text | None = None,
    units: Text | None = None,
) -> Response:
    """Show what is read from an uploaded job or file, as `gpuens check --json` does."""

    def read() -> str:
        with reading_data(service.root):
            checked = gpuens.check(in_data(service.root, job), target=target, units=units)
        return service.root.without_root_path(checked_as_json(checked))

    answer = await to_thread.run_sync(read, limiter=service.results.reading_inputs)
    return Response(answer, media_type="application/json")
