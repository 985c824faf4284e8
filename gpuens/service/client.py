"""`gpuens.submit`: send a job and its files to a service, and follow it."""

import hashlib
import logging
import os
import re
import time
import zipfile
from os import PathLike
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import httpx
from pydantic import ValidationError

import gpuens
from gpuens.data.files import TableSource, confined_to, decode
from gpuens.data.job import explain_invalid, is_job
from gpuens.errors import InputError, RunError, describe_error
from gpuens.service.schemas import ACTIVE, JobRequest
from gpuens.service.tokens import TOKEN, token_from

ANSWER_SECONDS = 300  # a large job is read before it is accepted
PATIENCE_SECONDS = 120  # for a service that has answered, and may be restarting
FOLLOW_SECONDS = 1
ABSOLUTE_IN_QUOTES = re.compile(r"""(?<=")[/~].*?(?=::|")|(?<=')[/~].*?(?=::|')""")

log = logging.getLogger(__name__)


def submit(
    job: str | PathLike[str],
    url: str,
    *,
    kind: str = "hindcast",
    label: str | None = None,
    token: str | None = None,
    follow: bool = True,
    **options: object,
) -> dict[str, Any]:
    """Run a job on the service at `url`, and return the service's record of it.

    A `job` that is a file here is uploaded with the files that it reads. Any other names one in the
    service's data folder. `kind` is hindcast, forecast, guidance or traces, and `options` are that
    function's. The `token` defaults to GPUENS_TOKEN. With `follow`, this returns once the job has
    ended, with its printed `summary` if it finished. The same call again finds the same job.
    """
    if official := options.get("official"):
        options["official"] = str(official)
    try:
        request = JobRequest.model_validate(
            {"job": str(job), "kind": kind, "label": label} | options
        )
    except ValidationError as error:
        raise InputError(explain_invalid(error, "The request", {})) from None
    with _Client(url, token or token_from(TOKEN)) as service:
        service.ask("GET", "/api/jobs", params={"limit": 1})  # a wrong token is refused at once
        if _is_here(name := str(job)):
            request.job = _upload(service, name, _files_of(name, request))
        if request.official and _is_here(request.official):
            request.official = _upload(service, request.official, set())
        record = service.ask("POST", "/api/jobs", json=request.model_dump(exclude_none=True)).json()
        if not follow:
            return dict(record)
        log.info(f"Job {record['id']} is {record['state']}.")
        return _follow(service, record["id"])


class _Client(httpx.Client):
    def __init__(self, url: str, token: str) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise InputError(f"'{url}' is not a service's URL, such as http://127.0.0.1:8000.")
        if not token:
            raise InputError(f"Set {TOKEN} to the service's token.")
        super().__init__(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"},
            timeout=httpx.Timeout(ANSWER_SECONDS, connect=10),
            trust_env=address.host not in ("127.0.0.1", "localhost", "::1"),  # no proxy for those
        )
        self.has_answered = False

    def ask(
        self, method: str, route: str, body: IO[bytes] | None = None, **more: Any
    ) -> httpx.Response:
        """Any request may be repeated: the service does nothing twice."""
        deadline = time.monotonic() + PATIENCE_SECONDS * self.has_answered
        while True:
            try:
                if body:
                    body.seek(0)
                response = self.request(method, route, content=body, **more)
                if response.status_code not in (502, 503, 504):
                    break
                cause = response.reason_phrase
            except httpx.TransportError as error:
                cause = describe_error(error)
            if time.monotonic() > deadline:
                raise RunError(f"No service answers at {self.base_url} ({cause}).")
            time.sleep(1)
        self.has_answered = True
        is_json = response.headers.get("content-type") == "application/json"
        if response.is_success and (is_json or route.endswith(".txt")):
            return response
        status = response.status_code
        detail = response.json().get("detail") if is_json else "It is not a gpuens service."
        if status == 401:
            detail = f"It does not take the token in {TOKEN}."
        kind = RunError if status == 429 or status >= 500 else InputError
        raise kind(f"{self.base_url} answers {status}: {detail}")


def _is_here(name: str) -> bool:
    return TableSource.parse(name).path.is_file()


def _files_of(job: str, request: JobRequest) -> set[Path]:
    if not is_job(job):
        return set()
    with confined_to(Path("/")) as named:
        gpuens.check(job, target=request.target, units=request.units)
    return named


def _upload(service: _Client, name: str, others: set[Path]) -> str:
    """Returns its name there. The files keep their layout, in a folder named for their content."""
    own = TableSource.parse(name)
    named = {_absolute(path) for path in (own.path, *others)}
    paths = sorted(path for path in named if path.is_file())
    top, digest = os.path.commonpath([path.parent for path in paths]), hashlib.sha256()
    with TemporaryFile() as packed:
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as files:
            for path in paths:
                content = _with_relative_names(path, named) if is_job(path) else path.read_bytes()
                files.writestr(inner := path.relative_to(top).as_posix(), content)
                digest.update(inner.encode() + hashlib.sha256(content).digest())
        folder = f"submitted/{digest.hexdigest()[:12]}"
        service.ask("PUT", f"/api/data/{folder}.zip", packed)
    return Path(folder, _absolute(own.path).relative_to(top)).with_name(own.name).as_posix()


def _absolute(path: str | Path) -> Path:
    """Links stay as they are, so that the files keep the names that the job knows."""
    return Path(os.path.abspath(os.path.expanduser(path)))  # noqa: PTH100, PTH111


def _with_relative_names(job: Path, named: set[Path]) -> bytes:
    """A job's absolute paths would mean nothing on the service."""

    def relative(found: re.Match[str]) -> str:
        is_file = (path := _absolute(found[0])) in named
        return os.path.relpath(path, job.parent) if is_file else found[0]

    return ABSOLUTE_IN_QUOTES.sub(relative, decode(job.read_bytes(), job)).encode()


def _follow(service: _Client, job_id: str) -> dict[str, Any]:
    route, offset = f"/api/jobs/{job_id}", 0
    while True:
        record: dict[str, Any] = service.ask("GET", route, params={"wait": FOLLOW_SECONDS}).json()
        while (part := service.ask("GET", f"{route}/log", params={"offset": offset}).json())[
            "text"
        ]:
            offset = part["next_offset"]
            for line in part["text"].splitlines():
                log.info(line.partition(" ")[2] if line[:4].isdecimal() else line)
        if record["state"] not in ACTIVE:
            break
    if record["state"] == "finished":
        record["summary"] = service.ask("GET", f"{route}/files/summary.txt").text
    return record
