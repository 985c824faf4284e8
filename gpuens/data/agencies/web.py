"""Requests to the agencies: a few at a time, retried on faults, and slowed if they are refused."""

import json
import logging
import os
import random
import re
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from time import monotonic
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
USGS_KEY_VARIABLE = "API_USGS_PAT"
REQUESTS_AT_ONCE = 4
ATTEMPTS = 5
THROTTLED_ATTEMPTS = 8  # enough to outlast a block of a minute
FIRST_PAUSE_SECONDS = 1.0
MAX_PAUSE_SECONDS = 300
MIN_LOGGED_PAUSE_SECONDS = 5
TIMEOUT_SECONDS = 120.0
INDEX_TIMEOUT_SECONDS = 10.0  # an index is a small file, and most jobs use none
INDEX_AGENCIES = ("CPC", "NCEI")
MAX_REPLY_BYTES = 500 << 20
MAX_IDS_PER_REQUEST = 100  # keeps a URL short
TRANSIENT_STATUSES = (403, 408, 429, *range(500, 600))
MARKUP = re.compile(r"(?is)<(style|script)\b.*?(</\1>|$)|<[^<>]*>")

log = logging.getLogger(__name__)


class AgencyError(RunError):
    """A request to `agency` has failed for good."""

    def __init__(self, message: str, agency: str) -> None:
        super().__init__(message)
        self.agency = agency


class Web:
    """An HTTP client that the threads of one fetch share."""

    def __init__(self) -> None:
        self.client = httpx.Client(
            headers={"User-Agent": f"gpuens/{__version__}"},
            follow_redirects=True,
            event_hooks={"request": [_set_usgs_key]},
        )
        self.paces = {agency: _Pace() for agency in BASE_URLS}
        self.stopped = threading.Event()

    def close(self) -> None:
        """Close the connections, and end the retries of any request that is pausing."""
        self.client.close()  # first, so that a request woken from its pause cannot be sent
        self.stopped.set()

    def get(
        self, agency: str, path: str, query: Mapping[str, str], read: Callable[[bytes], Result]
    ) -> Result:
        """Request a path from an agency, and return what `read` makes of the reply.

        A reply that `read` cannot parse, such as a page about maintenance, is retried like any
        other transient fault. The last fault is raised as an `AgencyError`.
        """
        return self._request(agency, f"{base_url(agency)}/{path}", read, params=query)

    def pages(
        self,
        agency: str,
        path: str,
        query: Mapping[str, str],
        read: Callable[[bytes], tuple[Result, str | None]],
        **options: Any,
    ) -> list[Result]:
        """Request every page of a reply, as `get` does one. A page that fails is retried alone.

        `read` also returns the link to the next page, if any. The `options` are those of an HTTPX
        request, such as its `method` and `content`.
        """
        url = f"{base_url(agency)}/{path}"
        page, link = self._request(agency, url, read, params=query, **options)
        pages, seen = [page], set[str]()
        while link:
            following = httpx.URL(url).join(link)
            if link in seen or following.host != httpx.URL(url).host:
                raise _agency_error(agency, url, "a page links to itself, or to another server")
            seen.add(link)
            page, link = self._request(agency, str(following), read, **options)
            pages.append(page)
        return pages

    def run(self, requests: Sequence[Callable[[], Result]]) -> list[Result]:
        """Run requests on a few threads, and list their results in order.

        The first that fails cancels those that have not started.
        """
        results = dict(self.as_finished(requests))
        return [results[number] for number in range(len(requests))]

    def as_finished(self, requests: Sequence[Callable[[], Result]]) -> Iterator[tuple[int, Result]]:
        """Run requests as `run` does, and yield each one's position and result as it finishes."""
        pool = ThreadPoolExecutor(REQUESTS_AT_ONCE, "gpuens-fetch")
        try:
            futures = {pool.submit(request): number for number, request in enumerate(requests)}
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _request(
        self, agency: str, url: str, read: Callable[[bytes], Result], **options: Any
    ) -> Result:
        pace, started = self.paces[agency], monotonic()
        timeout = INDEX_TIMEOUT_SECONDS if agency in INDEX_AGENCIES else TIMEOUT_SECONDS

        def attempt() -> Result:
            pace.wait_for_turn(self.stopped)
            if pace.refusal:
                raise AgencyError(pace.refusal, agency)
            result = self._attempt(agency, url, read, timeout=timeout, **options)
            pace.speed_up()
            return result

        def is_last_attempt(state: tenacity.RetryCallState) -> bool:
            fault = _last_fault(state)
            # The second timeout in a row, with no reply to any other request, means it is down.
            is_silent = monotonic() - max(started, pace.last_reply) >= 2 * timeout
            if is_silent and isinstance(fault.__cause__, httpx.TimeoutException):
                return True
            return state.attempt_number >= (THROTTLED_ATTEMPTS if fault.is_throttle else ATTEMPTS)

        def before_pause(state: tenacity.RetryCallState) -> None:
            fault, seconds = _last_fault(state), state.upcoming_sleep
            is_news = pace.slow_down(seconds) if fault.is_throttle else True
            if is_news and seconds >= MIN_LOGGED_PAUSE_SECONDS:
                log.info(f"{_agency_error(agency, url, str(fault))} Retrying in {seconds:.0f} s.")

        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(_TransientError),
            stop=lambda state: self.stopped.is_set() or is_last_attempt(state),
            wait=_pause_seconds,
            before_sleep=before_pause,
            sleep=tenacity.sleep_using_event(self.stopped),
            reraise=True,
        )
        try:
            return retrying(attempt)
        except _RequestError as fault:
            error = _agency_error(agency, url, str(fault), _advice(agency, fault))
            if fault.is_throttle:
                pace.refusal = str(error)
            raise error from None

    def _attempt(
        self, agency: str, url: str, read: Callable[[bytes], Result], **options: Any
    ) -> Result:
        try:
            reply, content = self._download(url, **options)
            self.paces[agency].last_reply = monotonic()
            if not reply.is_success:
                raise _status_error(agency, reply, content)
            return read(content)
        except (httpx.UnsupportedProtocol, httpx.InvalidURL) as error:
            raise _RequestError(describe_error(error)) from error
        except (httpx.HTTPError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise _TransientError(_without_secrets(describe_error(error))[:300]) from error

    def _download(
        self, url: str, method: str = "GET", **options: Any
    ) -> tuple[httpx.Response, bytes]:
        with self.client.stream(method, url, **options) as reply:
            content = bytearray()
            for part in reply.iter_bytes():
                content += part
                if len(content) > MAX_REPLY_BYTES:
                    raise _RequestError("the reply is over the limit of 500 MB")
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


class _Pace:
    """When the next request to one agency may start.

    There is no gap between requests until the agency throttles one. Then all threads pause, and
    the gap doubles. Each success shortens it by a twentieth.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.gap = self.next_start = self.paused_until = self.last_reply = 0.0
        self.refusal = ""  # why the agency is asked nothing more

    def wait_for_turn(self, stopped: threading.Event) -> None:
        while not (stopped.is_set() or self.refusal):
            with self.lock:
                delay = max(self.next_start, self.paused_until) - monotonic()
                if delay <= 0:
                    self.next_start = monotonic() + self.gap
                    return
            stopped.wait(delay)

    def slow_down(self, seconds: float) -> bool:
        """Pause all requests, and say if that is a new pause: one burst fails on every thread."""
        with self.lock:
            if is_new := monotonic() >= self.paused_until:
                self.gap = min(max(2 * self.gap, FIRST_PAUSE_SECONDS / 4), 4 * FIRST_PAUSE_SECONDS)
            self.paused_until = max(self.paused_until, monotonic() + seconds)
        return is_new

    def speed_up(self) -> None:
        with self.lock:
            self.gap *= 0.95


class _RequestError(Exception):
    """One attempt at a request failed. A throttle is an agency's call for fewer requests."""

    def __init__(
        self, message: str, status: int = 0, retry_after: float = 0.0, is_throttle: bool = False
    ) -> None:
        super().__init__(message)
        self.status, self.retry_after, self.is_throttle = status, retry_after, is_throttle


class _TransientError(_RequestError):
    """Another attempt may succeed, after at least `retry_after` seconds."""


def _status_error(agency: str, reply: httpx.Response, content: bytes) -> _RequestError:
    status, retry_after = reply.status_code, _retry_after(reply)
    text = MARKUP.sub(" ", _without_secrets(content.decode(errors="replace"))[:20_000])
    message = f"HTTP {status}: {' '.join(text.split())[:200] or reply.reason_phrase}"
    # The NRCS answers a burst of requests with 403.
    is_throttle = status == 429 or retry_after > 0 or (agency, status) == ("NRCS", 403)
    is_transient = status in TRANSIENT_STATUSES and retry_after <= MAX_PAUSE_SECONDS
    kind = _TransientError if is_transient else _RequestError
    return kind(message, status, retry_after, is_throttle)


def _agency_error(agency: str, url: str, cause: str, advice: str = "") -> AgencyError:
    message = f"{agency}, at {url.partition('?')[0]}: {cause.rstrip('.')}. {advice}"
    return AgencyError(_without_secrets(message).strip(), agency)


def _advice(agency: str, fault: _RequestError) -> str:
    """Say how long to wait after a last fault, and what an API key has to do with it."""
    wait = key = ""
    if (seconds := fault.retry_after) > 0:
        hours = f" ({seconds / 3600:,.1f} hours)" if seconds >= 3600 else ""
        wait = f"It asks for a wait of {seconds:,.0f} s{hours}."
    elif (agency, fault.status) == ("USGS", 429):
        wait = "It counts requests by the hour, so wait for up to an hour."
    elif fault.is_throttle:
        wait = "Too many requests can cause this, so wait for some minutes."
    if agency == "USGS" and fault.status in (401, 403, 429):
        if not _usgs_key():
            key = (
                f"It allows more requests with a free API key, from {BASE_URLS[agency]}/signup/, "
                f"in the environment variable {USGS_KEY_VARIABLE}."
            )
        elif base_url(agency) != BASE_URLS[agency]:
            key = f"The API key in {USGS_KEY_VARIABLE} is not sent to a mirror."
        else:
            state = "has reached its limit" if fault.status == 429 else "may be wrong or expired"
            key = f"The API key in {USGS_KEY_VARIABLE} {state}."
    return f"{wait} {key}".strip()


def _usgs_key() -> str:
    return os.environ.get(USGS_KEY_VARIABLE, "").strip()


def _set_usgs_key(request: httpx.Request) -> None:
    """Give the API key to the USGS's own server, and take it off a redirect to any other."""
    request.headers.pop("X-Api-Key", None)
    if _usgs_key() and str(request.url).startswith(f"{BASE_URLS['USGS']}/"):
        request.headers["X-Api-Key"] = _usgs_key()


def _without_secrets(text: str) -> str:
    """Hide the API key, which a server may echo, and any password in a mirror's address."""
    text = re.sub(r"://[^/\s]*@", "://", text)
    return text.replace(_usgs_key(), "***") if _usgs_key() else text


def _last_fault(state: tenacity.RetryCallState) -> _TransientError:
    fault = state.outcome and state.outcome.exception()
    assert isinstance(fault, _TransientError)  # nothing else is retried
    return fault


def _pause_seconds(state: tenacity.RetryCallState) -> float:
    """Double the pause at each attempt, with jitter, or wait longer if the server asks."""
    backoff = FIRST_PAUSE_SECONDS * 2.0 ** (state.attempt_number - 1) * random.uniform(0.5, 1)
    return max(backoff, _last_fault(state).retry_after)


def _retry_after(reply: httpx.Response) -> float:
    """Read the Retry-After header, which has seconds or a date, as seconds from now."""
    header = reply.headers.get("Retry-After", "").strip()
    with suppress(ValueError, TypeError):
        if header.isdecimal():
            return float(header)
        return float((parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds())
    return 0.0
