"""The web page, and signing in to it."""

from urllib.parse import parse_qs

from fastapi import APIRouter, Request
from fastapi.responses import RedirectResponse, Response

from gpuens.models.registry import METHODS
from gpuens.service.responses import render_page, sign_in_page
from gpuens.service.routes.dependencies import ServiceDep
from gpuens.service.schemas import DEMO_JOB_NAME, OPTIONS
from gpuens.service.tokens import COOKIE_SECONDS

router = APIRouter(include_in_schema=False)


@router.get("/")
async def home(request: Request) -> Response:
    settings = {
        "demo": DEMO_JOB_NAME,
        "options": OPTIONS,
        "mayWrite": request.state.role == "write",
    }
    return render_page("home.html", methods=METHODS, settings=settings)


@router.get("/sign-in")
async def sign_in_form() -> Response:
    return sign_in_page(200)


@router.post("/sign-in")
async def sign_in(service: ServiceDep, request: Request) -> Response:
    """Exchange the form's token for a cookie."""
    form = parse_qs((await request.body()).decode(errors="replace"))
    if (role := service.access.role_of_token(form.get("token", [""])[0])) is None:
        return sign_in_page(401, was_wrong=True)
    # The browser is about to forget any cookie that it has, and could then never sign it out.
    service.access.sign_out(request.cookies.get(service.access.cookie_name, ""))
    response = RedirectResponse("/", 303)
    response.set_cookie(
        service.access.cookie_name,
        service.access.sign_in(role),
        COOKIE_SECONDS,
        secure=request.url.scheme == "https",
        httponly=True,
        samesite="strict",
    )
    return response


@router.post("/sign-out")
async def sign_out(service: ServiceDep, request: Request) -> Response:
    """End this browser's sign-in, and no other."""
    service.access.sign_out(request.cookies.get(service.access.cookie_name, ""))
    response = Response(status_code=204)
    response.delete_cookie(service.access.cookie_name)
    return response
