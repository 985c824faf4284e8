"""Every request passes here before any route sees it, so no route can forget its token."""

from fastapi import Request
from fastapi.responses import Response
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gpuens.errors import format_bytes
from gpuens.service.responses import problem, sign_in_page
from gpuens.service.tokens import Access

OPEN_ROUTES = ("/api/health", "/sign-in")
READING_METHODS = ("GET", "HEAD")
MAX_JSON_BYTES = 1 << 20
HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "SAMEORIGIN",
}


class Gate:
    def __init__(self, app: ASGIApp, access: Access, max_upload_bytes: float) -> None:
        self.app, self.access, self.max_upload_bytes = app, access, max_upload_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self.app(scope, receive, send)
        request, received = Request(scope), 0
        is_upload = scope["path"].startswith("/api/data/")
        most = self.max_upload_bytes if is_upload else MAX_JSON_BYTES
        too_large = f"The request is over this service's limit of {format_bytes(most)}."

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            if (received := received + len(message.get("body", b""))) > most:
                raise HTTPException(413, too_large)
            return message

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(HEADERS)
            await send(message)

        refusal = self._refusal(request)
        if not refusal and float(request.headers.get("content-length", 0)) > most:
            refusal = problem(413, too_large)
        await (refusal or self.app)(scope, receive_within_limit, send_with_headers)

    def _refusal(self, request: Request) -> Response | None:
        path, is_reading = request.scope["path"], request.method in READING_METHODS
        if path in OPEN_ROUTES:
            is_foreign = not is_reading and _is_from_another_site(request)
            return problem(403, "Sign in on this service's own page.") if is_foreign else None
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            role = self.access.role_of_token(token)
        elif role := self.access.role_of_cookie(request.cookies.get(self.access.cookie_name, "")):
            # No other site's page can add a header without a leave that is never given.
            is_unmarked = not is_reading and "x-requested-with" not in request.headers
            if is_unmarked or (path != "/" and _is_from_another_site(request)):
                return problem(403, "The cookie serves only this service's own page.")
        if role is None:
            needed = "Send the service's token, as 'Authorization: Bearer TOKEN'."
            needed = "That is not this service's token." if scheme.lower() == "bearer" else needed
            refusal = sign_in_page(401) if path == "/" else problem(401, needed)
            refusal.headers["WWW-Authenticate"] = "Bearer"
            return refusal
        if role == "read" and not is_reading and path != "/sign-out":
            return problem(403, "That token can only read.")
        request.state.role = role
        return None


def _is_from_another_site(request: Request) -> bool:
    """Another port of this host is another site here, though not to a cookie."""
    if site := request.headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")
    return origin is not None and origin.partition("://")[2] != request.headers.get("host")
