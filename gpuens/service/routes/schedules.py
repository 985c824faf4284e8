"""Set, list and delete schedules."""

import time
from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Path

from gpuens.service.admission import admit
from gpuens.service.routes.parameters import USUAL_LIMIT, Limit, Offset, Served
from gpuens.service.schemas import Paged, Schedule, ScheduleRequest

Name = Annotated[str, Path(pattern=r"^[A-Za-z0-9_-]{1,60}$")]

router = APIRouter(prefix="/api/schedules", tags=["schedules"])


@router.get("")
def list_schedules(
    service: Served, limit: Limit = USUAL_LIMIT, offset: Offset = 0
) -> Paged[Schedule]:
    schedules = service.schedules.all()
    return Paged[Schedule].of(schedules[offset : offset + limit], len(schedules), offset)


@router.put("/{name}")
async def set_schedule(service: Served, name: Name, body: ScheduleRequest) -> Schedule:
    def admit_and_set() -> Schedule:
        admit(service.root, body.request)
        return service.schedules.put(name, body, time.time())

    return await to_thread.run_sync(admit_and_set, limiter=service.results.reading_inputs)


@router.get("/{name}")
def get_schedule(service: Served, name: Name) -> Schedule:
    return service.schedules.get(name)


@router.delete("/{name}", status_code=204)
def delete_schedule(service: Served, name: Name) -> None:
    """Its jobs stay."""
    service.schedules.delete(name)
