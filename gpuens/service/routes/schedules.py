"""Set, list and delete schedules."""

import time
from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Path

from gpuens.service.admission import admit
from gpuens.service.routes.dependencies import DEFAULT_LIMIT, Limit, Offset, ServiceDep
from gpuens.service.schemas import Paged, Schedule, ScheduleRequest

Name = Annotated[str, Path(pattern=r"^[A-Za-z0-9_-]{1,60}$")]

router = APIRouter(prefix="/api/schedules", tags=["schedules"])


@router.get("")
def list_schedules(
    service: ServiceDep, limit: Limit = DEFAULT_LIMIT, offset: Offset = 0
) -> Paged[Schedule]:
    """List the schedules, by name."""
    schedules = service.schedules.all()
    return Paged[Schedule].of(schedules[offset : offset + limit], len(schedules), offset)


@router.put("/{name}")
async def set_schedule(service: ServiceDep, name: Name, body: ScheduleRequest) -> Schedule:
    """Check a schedule's job, and store the schedule in place of any with that name."""

    def admit_and_set() -> Schedule:
        admit(service.root, body.request)
        return service.schedules.put(name, body, time.time())

    return await to_thread.run_sync(admit_and_set, limiter=service.results.reading_inputs)


@router.get("/{name}")
def get_schedule(service: ServiceDep, name: Name) -> Schedule:
    """Get a schedule, with the time of its next run."""
    return service.schedules.get(name)


@router.delete("/{name}", status_code=204)
def delete_schedule(service: ServiceDep, name: Name) -> None:
    """Delete a schedule. The jobs that it made are kept."""
    service.schedules.delete(name)
