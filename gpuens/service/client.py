"""`gpuens.submit`: send a job and its files to a service, and follow it."""

from __future__ import annotations

import hashlib
import logging
import os
import re
import zipfile
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import httpx
from pydantic import ValidationError
from tenacity import Retrying, retry_if_exception_type, stop_after_delay, wait_fixed

from gpuens.data.files import TableSource, confined_to, decode
from gpuens.data.job import explain_invalid, is_job
from gpuens.errors import InputError, RunError, describe_error
from gpuens.products.diagnostics.check import check_job
from gpuens.products.text.terminal import log_silenced
from gpuens.service.admission import requested_job
from gpuens.service.schemas import ACTIVE, JobRequest
from gpuens.service.tokens import TOKEN_VARIABLE, token_from_environment

RESPONSE_SECONDS = 300  # a large job is read before it is accepted
RETRY_SECONDS = 120  # for a service that has answered, and may be restarting
FOLLOW_SECONDS = 1
GATEWAY_ERRORS = (502, 503, 504)  # from a proxy whose service is down
# A quoted path that starts with / or ~, up to its closing quote or its ::settings.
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
    """Run a job on a service, and return the service's record of it.

    The same call on unchanged files finds the same job again, so it is safe to repeat after an
    interruption. This needs no extra.

    Parameters
    ----------
    job : str or path
        A TOML job, or a predictor table together with `target`. A file on this machine is
        uploaded with all the files that it reads. Any other name is looked for in the service's
        data folder.
    url : str
        The service's URL, such as "http://127.0.0.1:8000".
    kind : {"hindcast", "forecast", "guidance", "traces"}, default "hindcast"
        The function to run.
    label : str, optional
        The job's name on the web page.
    token : str, optional
        The service's token. The default is the environment variable `GPUENS_TOKEN`.
    follow : bool, default True
        Wait until the job ends, and relay its log to the logger "gpuens". If False, return as soon
        as the job is accepted.
    **options
        Options of the function that `kind` names. All take `method` (the name of a built-in one),
        `members` and `seed`. A hindcast also takes `target`, `units` and `validation`; a forecast
        `target`, `units` and `year`; guidance those of a forecast, `issue` and `official`; and
        traces `validation`, `year` and `months`. `fetch` is a dictionary of `sites`, `states`,
        `since`, `season` and `skip`, to fetch into the job's folder on the service first.

    Returns
    -------
    dict
        The job's record, with these keys:

        - `id`, `request`, and `schedule`, which is None unless a schedule made the job.
        - `state`: "queued", "running", "finished", "failed" or "cancelled".
        - `error`: why it failed or, if it finished, that some sites failed; otherwise None.
        - `submitted`, `started`, `ended`: ISO 8601 times, or None.
        - `progress`: the `stage`, `done` and `total` of a running job, or None.
        - `archive`, `page`: the routes of its Zarr archive and its page of plots, or None. Put
          `url` before them.
        - `summary`: the text that its command would print. Only a finished job that was followed
          has this key.

    Raises
    ------
    InputError
        If the URL, the token, an option or the job is refused.
    RunError
        If no service answers, or it has a full queue or a fault of its own. A job that is accepted
        and then fails raises nothing: look at its `state` and `error`.

    See Also
    --------
    serve : Run a service.

    Examples
    --------
    Start a service on a free port, have it run the demo's job, and stop it.

    >>> import os, secrets, subprocess, sys
    >>> import gpuens
    >>> token = secrets.token_urlsafe()
    >>> command = [sys.executable, "-m", "gpuens", "serve", "--root", "hindcasts", "--port", "0"]
    >>> env = os.environ | {"GPUENS_TOKEN": token}
    >>> service = subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True)
    >>> url = service.stdout.readline().split()[-1]
    >>> job = "demo/american_fork.toml"  # every service has this one
    >>> record = gpuens.submit(job, url, token=token, kind="forecast", year=1986)
    >>> record["state"], record["error"]
    ('finished', None)
    >>> service.terminate()
    >>> _ = service.communicate()
    """
    if official := options.get("official"):
        options["official"] = str(official)
    try:
        request = JobRequest.model_validate(
            {"job": str(job), "kind": kind, "label": label} | options
        )
    except ValidationError as error:
        raise InputError(explain_invalid(error, "The request", {})) from None
    with _Client(url, token or token_from_environment(TOKEN_VARIABLE)) as service:
        service.call("GET", "/api/jobs", params={"limit": 1})  # a wrong token is refused at once
        if _is_local_file(str(job)):
            with log_silenced() if follow else nullcontext():  # the job's log has the warnings
                request.job = _upload(service, str(job), _input_files(str(job), request))
        if request.official and _is_local_file(request.official):
            request.official = _upload(service, request.official, set())
        body = request.model_dump(exclude_none=True)
        record: dict[str, Any] = service.call("POST", "/api/jobs", json=body).json()
        if not follow:
            return record
        log.info(f"Job {record['id']} is {record['state']}.")
        return _follow(service, record["id"])


class _UnavailableError(Exception):
    """The service did not answer, and may yet."""


class _Client(httpx.Client):
    """An HTTP client for one service, which sends the token with each request."""

    def __init__(self, url: str, token: str) -> None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL:
            address = httpx.URL()
        if address.scheme not in ("http", "https") or not address.host:
            raise InputError(f"'{url}' is not a service's URL, such as http://127.0.0.1:8000.")
        if not token:
            raise InputError(f"Set {TOKEN_VARIABLE} to the service's token.")
        super().__init__(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"},
            timeout=httpx.Timeout(RESPONSE_SECONDS, connect=10),
            trust_env=address.host not in ("127.0.0.1", "localhost", "::1"),  # no proxy for those
        )
        self.has_answered = False

    def call(
        self, method: str, route: str, body: IO[bytes] | None = None, **keywords: Any
    ) -> httpx.Response:
        """Make a request, and raise InputError or RunError unless it succeeds.

        A service that has answered before may be restarting, so the request is retried for a while.
        That is safe, since the service does nothing twice.
        """
        retrying = Retrying(
            retry=retry_if_exception_type(_UnavailableError),
            stop=stop_after_delay(RETRY_SECONDS if self.has_answered else 0),
            wait=wait_fixed(1),
            reraise=True,
        )
        try:
            response = retrying(self._try_once, method, route, body, **keywords)
        except _UnavailableError as error:
            raise RunError(f"No service answers at {self.base_url} ({error}).") from None
        self.has_answered = True
        is_json = response.headers.get("content-type") == "application/json"
        if response.is_success and (is_json or route.endswith(".txt")):
            return response
        status = response.status_code
        detail = response.json().get("detail") if is_json else "It is not a gpuens service."
        if status == 401:
            detail = f"It does not take the token in {TOKEN_VARIABLE}."
        error_type = RunError if status == 429 or status >= 500 else InputError
        raise error_type(f"{self.base_url} answers {status}: {detail}")

    def _try_once(
        self, method: str, route: str, body: IO[bytes] | None, **keywords: Any
    ) -> httpx.Response:
        if body:
            body.seek(0)
        try:
            response = self.request(method, route, content=body, **keywords)
        except httpx.TransportError as error:
            raise _UnavailableError(describe_error(error)) from error
        if response.status_code in GATEWAY_ERRORS:
            raise _UnavailableError(response.reason_phrase)
        return response


def _is_local_file(name: str) -> bool:
    return TableSource.parse(name).path.is_file()


def _input_files(job: str, request: JobRequest) -> set[Path]:
    """Find the files that a job reads, by checking it under a confinement that records them."""
    if not is_job(job):
        return set()
    with confined_to(Path("/")) as paths:
        check_job(*requested_job(job, request))
    return paths


def _upload(service: _Client, name: str, others: set[Path]) -> str:
    """Upload the file `name` and the `others` as one zip, and return its name on the service.

    The files keep their layout. Their folder is named for a hash of their content, so the same
    files are stored only once, and lead to the same job.
    """
    source = TableSource.parse(name)
    named = {_absolute(path) for path in (source.path, *others)}
    paths = sorted(path for path in named if path.is_file())
    top = os.path.commonpath([path.parent for path in paths])
    digest = hashlib.sha256()
    with TemporaryFile() as packed:
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as files:
            for path in paths:
                content = _with_relative_names(path, named) if is_job(path) else path.read_bytes()
                name_in_zip = path.relative_to(top).as_posix()
                files.writestr(name_in_zip, content)
                digest.update(name_in_zip.encode() + hashlib.sha256(content).digest())
        folder = f"submitted/{digest.hexdigest()[:12]}"
        service.call("PUT", f"/api/data/{folder}.zip", packed)
    uploaded = Path(folder, _absolute(source.path).relative_to(top))
    return uploaded.with_name(source.name).as_posix()  # with its ::settings


def _absolute(path: str | Path) -> Path:
    """Make a path absolute without following links, so that it keeps the name the job knows."""
    return Path(os.path.abspath(os.path.expanduser(path)))  # noqa: PTH100, PTH111


def _with_relative_names(job: Path, named: set[Path]) -> bytes:
    """Read a TOML file with its absolute paths made relative, as they must be on the service."""

    def relative(match: re.Match[str]) -> str:
        path = _absolute(match[0])
        return os.path.relpath(path, job.parent) if path in named else match[0]

    return ABSOLUTE_IN_QUOTES.sub(relative, decode(job.read_bytes(), job)).encode()


def _follow(service: _Client, job_id: str) -> dict[str, Any]:
    """Relay a job's log until the job ends, and return its last record."""
    route, offset = f"/api/jobs/{job_id}", 0
    while True:
        record: dict[str, Any] = service.call("GET", route, params={"wait": FOLLOW_SECONDS}).json()
        offset = _relay_log(service, route, offset)
        if record["state"] not in ACTIVE:
            break
    if record["state"] == "finished":
        record["summary"] = service.call("GET", f"{route}/files/summary.txt").text
    return record


def _relay_log(service: _Client, route: str, offset: int) -> int:
    """Log here the lines that a job has logged since `offset`, and return the new offset."""
    while True:
        part = service.call("GET", f"{route}/log", params={"offset": offset}).json()
        if not part["text"]:
            return offset
        offset = part["next_offset"]
        for line in part["text"].splitlines():
            has_timestamp = line[:4].isdecimal()  # our own log adds one
            text = line.partition(" ")[2] if has_timestamp else line
            message = text.removeprefix("warning: ")
            log.log(logging.INFO if message == text else logging.WARNING, message)
