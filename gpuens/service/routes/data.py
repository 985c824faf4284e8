"""The files that jobs read."""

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
from gpuens.service.routes.parameters import (
    USUAL_LIMIT,
    Limit,
    Offset,
    Served,
    file_answer,
    page_of_files,
)
from gpuens.service.schemas import DEMO_JOB, Paged, StoredFile, Text

ANY_BYTES = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}

router = APIRouter(prefix="/api", tags=["data"])
_changing = threading.Lock()


@router.get("/data")
def list_data(service: Served, limit: Limit = USUAL_LIMIT, offset: Offset = 0) -> Paged[StoredFile]:
    return page_of_files(service.root.data, limit, offset)


@router.put("/data/{name:path}", openapi_extra={"requestBody": {"content": ANY_BYTES}})
async def upload(
    service: Served, name: str, request: Request, replace: bool = False
) -> list[StoredFile]:
    """The body is the file itself. NAME.zip is unpacked into the folder NAME."""
    within(service.root.data, name)
    with TemporaryDirectory(dir=service.root.scratch) as folder:
        async with await open_file(received := Path(folder, "received"), "wb") as file:
            async for block in request.stream():
                await file.write(block)

        def store() -> list[StoredFile]:
            with _changing:
                return uploads.store(service.jobs, name, received, replace)

        return await to_thread.run_sync(store)


@router.get("/data/{name:path}", response_class=FileResponse)
def download(service: Served, name: str) -> FileResponse:
    return file_answer(service.root.data, name)


@router.delete("/data/{name:path}", status_code=204)
def delete_data(service: Served, name: str) -> None:
    """A file, or a folder with all its files."""
    with _changing:
        uploads.remove(service.jobs, name)


@router.get("/checks")
async def check(
    service: Served,
    job: Annotated[Text, Query(examples=[DEMO_JOB])],
    target: Text | None = None,
    units: Text | None = None,
) -> Response:
    """What is read from an uploaded job or file, as `gpuens check --json` gives it."""

    def read() -> str:
        with reading_data(service.root):
            checked = gpuens.check(in_data(service.root, job), target=target, units=units)
        return service.root.without_root_path(checked_as_json(checked))

    answer = await to_thread.run_sync(read, limiter=service.results.reading_inputs)
    return Response(answer, media_type="application/json")
