"""Responses that several parts of the service give: an error, and an HTML page."""

import json
import secrets

from fastapi.responses import HTMLResponse, Response
from jinja2 import Environment, PackageLoader, StrictUndefined

TEMPLATES = Environment(
    loader=PackageLoader("gpuens.service", "web"), autoescape=True, undefined=StrictUndefined
)
CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'nonce-{0}'; style-src 'nonce-{0}'; img-src data:; "
    "connect-src 'self'; frame-src 'self'; form-action 'self'; base-uri 'none'"
)


def error_response(status: int, message: str) -> Response:
    """Answer with an error's status, and its cause as the JSON key `detail`."""
    return Response(json.dumps({"detail": message}), status, media_type="application/json")


def render_page(template: str, status: int = 200, **content: object) -> Response:
    """Render a template of `web/`, under a policy that lets only its own scripts and styles run."""
    nonce = secrets.token_urlsafe()
    text = TEMPLATES.get_template(template).render(nonce=nonce, **content)
    return HTMLResponse(
        text, status, {"Content-Security-Policy": CONTENT_SECURITY_POLICY.format(nonce)}
    )


def sign_in_page(status: int, *, was_wrong: bool = False) -> Response:
    """Render the form that asks for the token."""
    return render_page("sign_in.html", status, was_wrong=was_wrong)
