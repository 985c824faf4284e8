"""Submit, watch and steer jobs."""

from typing import Annotated

import anyio
from fastapi import APIRouter, Header, Query, Response

from gpuens.service.admission import admit
from gpuens.service.routes.parameters import USUAL_LIMIT, Limit, NamedJob, Offset, Served
from gpuens.service.schemas import ACTIVE, Job, JobRequest, Log, Paged, State, Text

MAX_LOG_PAGE_BYTES = 1 << 16
POLL_SECONDS = 0.1

router = APIRouter(prefix="/api/jobs", tags=["jobs"])


@router.post(
    "", status_code=201, responses={200: {"model": Job, "description": "Submitted before"}}
)
async def submit(
    service: Served,
    request: JobRequest,
    response: Response,
    idempotency_key: Annotated[str | None, Header(min_length=1, max_length=200)] = None,
) -> Job:
    """A job is not made twice for one key or, with no key, for one request on unchanged files."""

    def admit_and_submit() -> tuple[Job, bool]:
        return service.jobs.submit(request, admit(service.root, request), idempotency_key)

    job, is_new = service.jobs.retried(request, idempotency_key), False
    if job is None:
        service.jobs.check_queue_has_room()
        line = service.results.reading_inputs
        job, is_new = await anyio.to_thread.run_sync(admit_and_submit, limiter=line)
    response.status_code = 201 if is_new else 200
    response.headers["Location"] = f"/api/jobs/{job.id}"
    return job


@router.get("")
def list_jobs(
    service: Served,
    state: State | None = None,
    schedule: Text | None = None,
    limit: Limit = USUAL_LIMIT,
    offset: Offset = 0,
) -> Paged[Job]:
    """Newest first."""
    return service.jobs.page(state, schedule, limit, offset)


@router.get("/{job_id}")
async def watch(
    service: Served,
    job: NamedJob,
    wait: Annotated[float, Query(ge=0, le=60, description="Seconds to wait for its end.")] = 0,
) -> Job:
    with anyio.move_on_after(wait):
        while job.state in ACTIVE and wait:
            await anyio.sleep(POLL_SECONDS)
            job = service.jobs.get(job.id)
    return job


@router.post("/{job_id}/cancel")
def cancel(service: Served, job: NamedJob) -> Job:
    """Its finished tasks are kept."""
    return service.jobs.cancel(job.id)


@router.post("/{job_id}/resume")
def resume(service: Served, job: NamedJob) -> Job:
    return service.jobs.resume(job.id)


@router.delete("/{job_id}", status_code=204)
def delete_job(service: Served, job: NamedJob) -> None:
    """With its archive, files and log."""
    service.jobs.delete(job.id)


@router.get("/{job_id}/log")
def log(service: Served, job: NamedJob, offset: Offset = 0) -> Log:
    """The lines from `offset`, up to 64 kB of them."""
    content, path = b"", service.root.job(job.id).log
    if path.is_file() and offset < path.stat().st_size:
        with path.open("rb") as file:
            file.seek(offset)
            content = file.read(MAX_LOG_PAGE_BYTES)
    content = content[: content.rfind(b"\n") + 1] or content
    text = service.root.without_root_path(content.decode(errors="replace"))
    return Log(text=text, next_offset=offset + len(content))
