"""Check each request's token and size before any route sees it, so that none can forget to."""

from fastapi import Request
from fastapi.responses import Response
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gpuens.errors import format_bytes
from gpuens.service.responses import error_response, sign_in_page
from gpuens.service.tokens import Access

OPEN_ROUTES = ("/api/health", "/sign-in")
READING_METHODS = ("GET", "HEAD")
MAX_JSON_BYTES = 1 << 20
SECURITY_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "SAMEORIGIN",
}


class AccessMiddleware:
    """Refuses a request that is not allowed or is too large, and adds the security headers."""

    def __init__(self, app: ASGIApp, access: Access, max_upload_bytes: float) -> None:
        self.app, self.access, self.max_upload_bytes = app, access, max_upload_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self.app(scope, receive, send)
        request, received = Request(scope), 0
        is_upload = scope["path"].startswith("/api/data/")
        max_bytes = self.max_upload_bytes if is_upload else MAX_JSON_BYTES
        too_large = f"The request is over this service's limit of {format_bytes(max_bytes)}."

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > max_bytes:
                raise HTTPException(413, too_large)
            return message

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(SECURITY_HEADERS)
            await send(message)

        refusal = self._check_access(request)
        if not refusal and float(request.headers.get("content-length", 0)) > max_bytes:
            refusal = error_response(413, too_large)
        await (refusal or self.app)(scope, receive_within_limit, send_with_headers)

    def _check_access(self, request: Request) -> Response | None:
        """Return the refusal of a request, or else note its role on it and return None."""
        path, is_reading = request.scope["path"], request.method in READING_METHODS
        if path in OPEN_ROUTES:
            is_foreign = not is_reading and _is_from_another_site(request)
            return (
                error_response(403, "Sign in on this service's own page.") if is_foreign else None
            )
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        has_token = scheme.lower() == "bearer"
        if has_token:
            role = self.access.role_of_token(token)
        elif role := self.access.role_of_cookie(request.cookies.get(self.access.cookie_name, "")):
            # Against forged requests: another site's page cannot add a header without a CORS
            # permission, which this service never gives.
            lacks_header = not is_reading and "x-requested-with" not in request.headers
            if lacks_header or (path != "/" and _is_from_another_site(request)):
                return error_response(403, "The cookie serves only this service's own page.")
        if role is None:
            return _unauthorized(path, has_token)
        if role == "read" and not is_reading and path != "/sign-out":
            return error_response(403, "That token can only read.")
        request.state.role = role
        return None


def _unauthorized(path: str, has_token: bool) -> Response:
    if path == "/":
        response = sign_in_page(401)
    elif has_token:
        response = error_response(401, "That is not this service's token.")
    else:
        response = error_response(
            401, "Send the service's token, as 'Authorization: Bearer TOKEN'."
        )
    response.headers["WWW-Authenticate"] = "Bearer"
    return response


def _is_from_another_site(request: Request) -> bool:
    """Tell whether a browser sent this from another origin, even another port of this host."""
    if site := request.headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")
    return origin is not None and origin.partition("://")[2] != request.headers.get("host")
