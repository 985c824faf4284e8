"""Submit, list, watch, cancel, resume and delete jobs."""

from typing import Annotated

import anyio
from fastapi import APIRouter, Header, Query, Response

from gpuens.service.admission import admit
from gpuens.service.routes.dependencies import DEFAULT_LIMIT, JobDep, Limit, Offset, ServiceDep
from gpuens.service.schemas import ACTIVE, Job, JobRequest, Log, Paged, State, Text

MAX_LOG_PAGE_BYTES = 1 << 16
POLL_SECONDS = 0.1

router = APIRouter(prefix="/api/jobs", tags=["jobs"])


@router.post(
    "", status_code=201, responses={200: {"model": Job, "description": "Submitted before"}}
)
async def submit(
    service: ServiceDep,
    request: JobRequest,
    response: Response,
    idempotency_key: Annotated[str | None, Header(min_length=1, max_length=200)] = None,
) -> Job:
    """Check a job and queue it.

    A repeated submission returns the earlier job, with status 200. It is known by its
    Idempotency-Key or, with no key, as the same request on unchanged files.
    """

    def admit_and_submit() -> tuple[Job, bool]:
        return service.jobs.submit(request, admit(service.root, request), idempotency_key)

    job, is_new = service.jobs.find_earlier(request, idempotency_key), False
    if job is None:
        service.jobs.check_queue_has_room()
        limiter = service.results.reading_inputs
        job, is_new = await anyio.to_thread.run_sync(admit_and_submit, limiter=limiter)
    response.status_code = 201 if is_new else 200
    response.headers["Location"] = f"/api/jobs/{job.id}"
    return job


@router.get("")
def list_jobs(
    service: ServiceDep,
    state: State | None = None,
    schedule: Text | None = None,
    limit: Limit = DEFAULT_LIMIT,
    offset: Offset = 0,
) -> Paged[Job]:
    """List the jobs, newest first."""
    return service.jobs.page(state, schedule, limit, offset)


@router.get("/{job_id}")
async def watch(
    service: ServiceDep,
    job: JobDep,
    wait: Annotated[float, Query(ge=0, le=60, description="Seconds to wait for its end.")] = 0,
) -> Job:
    """Get a job's record, at once or after waiting for it to end."""
    with anyio.move_on_after(wait):
        while job.state in ACTIVE and wait:
            await anyio.sleep(POLL_SECONDS)
            job = service.jobs.get(job.id)
    return job


@router.post("/{job_id}/cancel")
def cancel(service: ServiceDep, job: JobDep) -> Job:
    """Cancel a queued or running job. Its finished tasks are kept for a resumption."""
    return service.jobs.cancel(job.id)


@router.post("/{job_id}/resume")
def resume(service: ServiceDep, job: JobDep) -> Job:
    """Queue again a job that failed, was cancelled, or finished with failed sites."""
    return service.jobs.resume(job.id)


@router.delete("/{job_id}", status_code=204)
def delete_job(service: ServiceDep, job: JobDep) -> None:
    """Delete a job that has ended, with its archive, files and log."""
    service.jobs.delete(job.id)


@router.get("/{job_id}/log")
def log(service: ServiceDep, job: JobDep, offset: Offset = 0) -> Log:
    """Read up to 64 kB of a job's log, from the byte `offset`."""
    content, path = b"", service.root.job(job.id).log
    if path.is_file() and offset < path.stat().st_size:
        with path.open("rb") as file:
            file.seek(offset)
            content = file.read(MAX_LOG_PAGE_BYTES)
    content = content[: content.rfind(b"\n") + 1] or content  # whole lines, if there are any
    text = service.root.without_root_path(content.decode(errors="replace"))
    return Log(text=text, next_offset=offset + len(content))
