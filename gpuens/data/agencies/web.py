"""Requests to the agencies: a few at a time, with time-outs, and retried on transient faults."""

import json
import os
import random
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

import httpx
import tenacity

from gpuens import __version__
from gpuens.errors import RunError, describe_error

Result = TypeVar("Result")

BASE_URLS = {
    "NRCS": "https://wcc.sc.egov.usda.gov/awdbRestApi/services/v1",
    "USGS": "https://api.waterdata.usgs.gov",
    "CDEC": "https://cdec.water.ca.gov/dynamicapp",
    "CPC": "https://www.cpc.ncep.noaa.gov",
    "NCEI": "https://www.ncei.noaa.gov",
}
REQUESTS_AT_ONCE = 4
ATTEMPTS = 5
FIRST_PAUSE_SECONDS = 1.0
MAX_PAUSE_SECONDS = 300
TIMEOUT_SECONDS = 120.0
MAX_REPLY_BYTES = 500 << 20
MAX_IDS_PER_REQUEST = 100  # keeps a URL short
TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)


class Web:
    """An HTTP client that the threads of one fetch share."""

    def __init__(self, progress: Callable[[int, int], None] | None) -> None:
        self.client = httpx.Client(
            headers={"User-Agent": f"gpuens/{__version__}"},
            timeout=TIMEOUT_SECONDS,
            follow_redirects=True,
        )
        self.progress, self.stopped = progress or (lambda *_: None), threading.Event()

    def close(self) -> None:
        """Close the connections, and end the retries of any request that is pausing."""
        self.client.close()  # first, so that a request woken from its pause cannot be sent
        self.stopped.set()

    def get(
        self, agency: str, path: str, query: Mapping[str, str], read: Callable[[bytes], Result]
    ) -> Result:
        """Request a path from an agency, and return what `read` makes of the reply.

        A reply that `read` cannot parse, such as a page about maintenance, is retried like any
        other transient fault. The last fault is raised as a `RunError`.
        """
        url = f"{base_url(agency)}/{path}"
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(_TransientError),
            stop=tenacity.stop_after_attempt(ATTEMPTS) | tenacity.stop_when_event_set(self.stopped),
            wait=_pause_seconds,
            sleep=tenacity.sleep_using_event(self.stopped),
            reraise=True,
        )
        try:
            return retrying(lambda: self._attempt(url, query, read))
        except _RequestError as error:
            raise RunError(f"{agency}, at {url}: {str(error).rstrip('.')}.") from None

    def run(
        self, requests: Sequence[Callable[[], Result]], *, show_progress: bool = False
    ) -> list[Result]:
        """Run requests on a few threads, and list their results in order.

        The first that fails cancels those that have not started.
        """
        pool = ThreadPoolExecutor(REQUESTS_AT_ONCE, "gpuens-fetch")
        try:
            futures = [pool.submit(request) for request in requests]
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                if show_progress:
                    self.progress(done, len(futures))
            return [future.result() for future in futures]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _attempt(
        self, url: str, query: Mapping[str, str], read: Callable[[bytes], Result]
    ) -> Result:
        try:
            reply, content = self._download(url, query)
            if not reply.is_success:
                raise _status_error(reply, content)
            return read(content)
        except (httpx.UnsupportedProtocol, httpx.InvalidURL) as error:
            raise _RequestError(describe_error(error)) from error
        except (httpx.HTTPError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise _TransientError(describe_error(error)[:300]) from error

    def _download(self, url: str, query: Mapping[str, str]) -> tuple[httpx.Response, bytes]:
        with self.client.stream("GET", url, params=query) as reply:
            content = bytearray()
            for part in reply.iter_bytes():
                content += part
                if len(content) > MAX_REPLY_BYTES:
                    raise RunError(f"{url}: the reply is over the limit of 500 MB.")
        return reply, bytes(content)


def base_url(agency: str) -> str:
    """Return an agency's address, which the variable GPUENS_<agency>_URL overrides."""
    return os.environ.get(f"GPUENS_{agency}_URL", BASE_URLS[agency]).rstrip("/")


def batches(
    ids: Sequence[str], values_each: float = 1, max_values: int = MAX_IDS_PER_REQUEST
) -> list[list[str]]:
    """Split IDs into requests of about `max_values` values at most, so that replies are prompt."""
    size = int(min(MAX_IDS_PER_REQUEST, max(1, max_values // max(values_each, 1))))
    return [list(ids[start : start + size]) for start in range(0, len(ids), size)]


def json_list(content: bytes) -> list[dict[str, Any]]:
    """Parse a reply that must be a JSON list."""
    reply = json.loads(content)
    if not isinstance(reply, list):
        raise ValueError(f"the reply is not a list: {content[:100]!r}")
    return reply


class _RequestError(Exception):
    """One attempt at a request failed."""


class _TransientError(_RequestError):
    """Another attempt may succeed, after at least `retry_after` seconds."""

    def __init__(self, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


def _status_error(reply: httpx.Response, content: bytes) -> _RequestError:
    excerpt = " ".join(content[:200].decode(errors="replace").split())
    message, retry_after = f"HTTP {reply.status_code}: {excerpt}", _retry_after(reply)
    if retry_after > MAX_PAUSE_SECONDS:
        return _RequestError(f"{message} It asks for a wait of {retry_after:,.0f} s")
    if reply.status_code in TRANSIENT_STATUSES:
        return _TransientError(message, retry_after)
    return _RequestError(message)


def _pause_seconds(state: tenacity.RetryCallState) -> float:
    """Double the pause at each attempt, with jitter, or wait longer if the server asks."""
    backoff = FIRST_PAUSE_SECONDS * 2.0 ** (state.attempt_number - 1) * random.uniform(0.5, 1)
    error = state.outcome and state.outcome.exception()
    return max(backoff, error.retry_after) if isinstance(error, _TransientError) else backoff


def _retry_after(reply: httpx.Response) -> float:
    """Read the Retry-After header, which has seconds or a date, as seconds from now."""
    header = reply.headers.get("Retry-After", "").strip()
    with suppress(ValueError, TypeError):
        if header.isdecimal():
            return float(header)
        return float((parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds())
    return 0.0
