"""The FastAPI application, which joins the routes and answers every error in one form."""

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
from gpuens.errors import InputError, RunError, describe_error, suggestion
from gpuens.service.middleware import AccessMiddleware
from gpuens.service.responses import error_response
from gpuens.service.routes import data, jobs, page, results, schedules
from gpuens.service.routes.dependencies import Service
from gpuens.service.schemas import Problem, RefusedError

# A command's flag in a message, such as --format. The API's option has no dashes before it.
FLAG = re.compile(r"(?<![^ (])--([a-z][a-z-]*)")
FULL_DISK = (errno.ENOSPC, errno.EDQUOT)


class Health(BaseModel):
    """That the service is up, and its version."""

    status: Literal["ok"] = "ok"
    version: str = gpuens.__version__


def make_app(service: Service) -> FastAPI:
    """Build the application: its middleware, its routes and its handler of errors."""
    # FastAPI's own documentation pages load their scripts from the internet.
    app = FastAPI(
        title="gpuens",
        version=gpuens.__version__,
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    app.add_middleware(AccessMiddleware, service.access, service.root.max_upload_mb * 2**20)

    @app.get("/api/health", tags=["health"])
    async def health() -> Health:
        """Say that the service is up. This needs no token."""
        return Health()

    app.include_router(page.router)
    for routes in (data, jobs, results, schedules):
        app.include_router(
            routes.router,
            # The bearer is for OpenAPI alone: the middleware has checked the token.
            dependencies=[Depends(HTTPBearer(auto_error=False)), Depends(_check_known_query)],
            responses={"4XX": {"model": Problem, "description": "Refused, with the cause"}},
        )

    async def handle_error(_: Request, error: Exception) -> Response:
        status, message = _status_and_message(error)
        return error_response(status, FLAG.sub(r"'\1'", service.root.without_root_path(message)))

    for error_type in (RequestValidationError, InputError, ClientDisconnect, OSError, Exception):
        app.add_exception_handler(error_type, handle_error)
    return app


async def _check_known_query(request: Request) -> None:
    """Refuse an unknown query parameter, so that a misspelt filter cannot pass for no filter."""
    if not request.query_params:
        return
    operations = request.app.openapi()["paths"][request.scope["route"].path_format]
    parameters = operations.get(request.method.lower(), {}).get("parameters", ())
    known = [parameter["name"] for parameter in parameters if parameter["in"] == "query"]
    for name in request.query_params:
        if name not in known:
            hint = suggestion(name, known) if known else "This route takes none."
            raise InputError(f"There is no parameter '{name}'. {hint}")


def _status_and_message(error: Exception) -> tuple[int, str]:
    if isinstance(error, RequestValidationError):
        return 422, _explain_invalid_request(error)
    if isinstance(error, RefusedError):
        return error.status, describe_error(error)
    if isinstance(error, InputError | ClientDisconnect):
        return 422, describe_error(error)
    cause = error.__cause__ if isinstance(error, RunError) else error
    if isinstance(cause, OSError) and cause.errno in FULL_DISK:
        return 507, "The service's disk is full."
    return 500, describe_error(error)


def _explain_invalid_request(error: RequestValidationError) -> str:
    """Word FastAPI's first complaint as `key: cause`."""
    fault = error.errors()[0]
    if fault["type"] == "json_invalid":
        return f"The body is not JSON, at character {fault['loc'][-1]}."
    if isinstance(error.body, bytes):
        return "Send the body as JSON, with 'Content-Type: application/json'."
    key = ".".join(map(str, fault["loc"][1:] or fault["loc"]))  # the first part is body or query
    cause = fault["msg"].removeprefix("Value error, ")
    return f"{key}: {cause}{'' if cause.endswith(('.', '?')) else '.'}"
