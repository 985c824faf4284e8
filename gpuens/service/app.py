"""The routes as one application, with one shape for every refusal."""

import errno
import re
from typing import Literal

from fastapi import Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import Response
from fastapi.security import HTTPBearer
from pydantic import BaseModel
from starlette.requests import ClientDisconnect

import gpuens
from gpuens.errors import InputError, describe_error, suggestion
from gpuens.service.middleware import Gate
from gpuens.service.responses import problem
from gpuens.service.routes import data, jobs, page, results, schedules
from gpuens.service.routes.parameters import Service
from gpuens.service.schemas import Problem, RefusedError

FLAG = re.compile(r"(?<![^ (])--([a-z][a-z-]*)")  # the API has the same options, without dashes
FULL_DISK = (errno.ENOSPC, errno.EDQUOT)


class Health(BaseModel):
    status: Literal["ok"] = "ok"
    version: str = gpuens.__version__


async def _check_known_query(request: Request) -> None:
    """A misspelt filter must not pass for no filter."""
    if request.query_params:
        operations = request.app.openapi()["paths"][request.scope["route"].path_format]
        listed = operations.get(request.method.lower(), {}).get("parameters", ())
        known = [parameter["name"] for parameter in listed if parameter["in"] == "query"]
        if unknown := [name for name in request.query_params if name not in known]:
            hint = suggestion(unknown[0], known) if known else "This route takes none."
            raise InputError(f"There is no parameter '{unknown[0]}'. {hint}")


def _explained(error: RequestValidationError) -> str:
    fault = error.errors()[0]
    if fault["type"] == "json_invalid":
        return f"The body is not JSON, at character {fault['loc'][-1]}."
    if isinstance(error.body, bytes):
        return "Send the body as JSON, with 'Content-Type: application/json'."
    place = ".".join(map(str, fault["loc"][1:] or fault["loc"]))
    cause = fault["msg"].removeprefix("Value error, ")
    return f"{place}: {cause}{'' if cause.endswith(('.', '?')) else '.'}"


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
            # The bearer is for OpenAPI alone: the gate has checked the token.
            dependencies=[Depends(HTTPBearer(auto_error=False)), Depends(_check_known_query)],
            responses={"4XX": {"model": Problem, "description": "Refused, with the cause"}},
        )

    async def refuse(_: Request, error: Exception) -> Response:
        status, message = 500, describe_error(error)
        if isinstance(error, RequestValidationError):
            status, message = 422, _explained(error)
        elif isinstance(error, InputError | ClientDisconnect):
            status = error.status if isinstance(error, RefusedError) else 422
        elif isinstance(error, OSError) and error.errno in FULL_DISK:
            status, message = 507, "The service's disk is full."
        return problem(status, FLAG.sub(r"'\1'", service.root.without_root_path(message)))

    for kind in (RequestValidationError, InputError, ClientDisconnect, OSError, Exception):
        app.add_exception_handler(kind, refuse)
    return app
