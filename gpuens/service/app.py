"""The routes as one application, with one shape for every refusal."""

import errno
from typing import Literal

from fastapi import Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import Response
from fastapi.security import HTTPBearer
from pydantic import BaseModel
from starlette.requests import ClientDisconnect

import gpuens
from gpuens.errors import InputError, described
from gpuens.service.answers import problem
from gpuens.service.bodies import Problem
from gpuens.service.gate import Gate
from gpuens.service.refusals import RefusedError
from gpuens.service.routes import data, jobs, page, results, schedules
from gpuens.service.routes.parameters import Service

FULL_DISK = (errno.ENOSPC, errno.EDQUOT)


class Health(BaseModel):
    status: Literal["ok"] = "ok"
    version: str = gpuens.__version__


def make_app(service: Service) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from the internet.
    app = FastAPI(
        title="gpuens",
        version=gpuens.__version__,
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    app.add_middleware(Gate, service.access, service.root.max_upload_mb * 2**20)

    @app.get("/api/health", tags=["health"])
    async def health() -> Health:
        return Health()

    app.include_router(page.router)
    for routes in (data, jobs, results, schedules):
        app.include_router(
            routes.router,
            dependencies=[Depends(HTTPBearer(auto_error=False))],  # for OpenAPI: the gate checks
            responses={"4XX": {"model": Problem, "description": "Refused, with the cause"}},
        )

    async def refuse(_: Request, error: Exception) -> Response:
        status, message = 500, described(error)
        if isinstance(error, RequestValidationError):
            fault = error.errors()[0]
            place = ".".join(map(str, fault["loc"][1:] or fault["loc"]))
            status, message = 422, f"{place}: {fault['msg'].removeprefix('Value error, ')}."
            if isinstance(error.body, bytes):
                message = "Send the body as JSON, with 'Content-Type: application/json'."
        elif isinstance(error, InputError | ClientDisconnect):
            status = error.status if isinstance(error, RefusedError) else 422
        elif isinstance(error, OSError) and error.errno in FULL_DISK:
            status, message = 507, "The service's disk is full."
        return problem(status, service.root.unplaced(message))

    for kind in (RequestValidationError, InputError, ClientDisconnect, OSError, Exception):
        app.add_exception_handler(kind, refuse)
    return app
