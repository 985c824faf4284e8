"""Answers that more than one part of the service gives: a refusal, and a page."""

import json
import secrets

from fastapi.responses import HTMLResponse, Response
from jinja2 import Environment, PackageLoader, StrictUndefined

TEMPLATES = Environment(
    loader=PackageLoader("gpuens.service", "web"), autoescape=True, undefined=StrictUndefined
)
POLICY = (
    "default-src 'none'; script-src 'nonce-{0}'; style-src 'nonce-{0}'; img-src data:; "
    "connect-src 'self'; frame-src 'self'; form-action 'self'; base-uri 'none'"
)


def problem(status: int, message: str) -> Response:
    return Response(json.dumps({"detail": message}), status, media_type="application/json")


def page(template: str, status: int = 200, **content: object) -> Response:
    nonce = secrets.token_urlsafe()
    text = TEMPLATES.get_template(template).render(nonce=nonce, **content)
    return HTMLResponse(text, status, {"Content-Security-Policy": POLICY.format(nonce)})


def sign_in_page(status: int, *, was_wrong: bool = False) -> Response:
    return page("sign_in.html", status, was_wrong=was_wrong)
