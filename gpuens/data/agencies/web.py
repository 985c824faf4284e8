"""Requests to the agencies: a few at a time, with time-outs, and patient with passing faults."""

import os
import random
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import TypeVar

import httpx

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
PASSING_FAULTS = (408, 429, 500, 502, 503, 504)


def base_url(agency: str) -> str:
    return os.environ.get(f"GPUENS_{agency}_URL", BASE_URLS[agency]).rstrip("/")


class Web:
    def __init__(self, progress: Callable[[int, int], None] | None) -> None:
        self.client = httpx.Client(
            headers={"User-Agent": f"gpuens/{__version__}"},
            timeout=TIMEOUT_SECONDS,
            follow_redirects=True,
        )
        self.progress, self.stopped = progress or (lambda *_: None), threading.Event()

    def close(self) -> None:
        self.stopped.set()
        self.client.close()

    def get(
        self, agency: str, path: str, query: Mapping[str, str], read: Callable[[bytes], Result]
    ) -> Result:
        """A reply that `read` cannot understand, such as a page about maintenance, is a fault."""
        url = f"{base_url(agency)}/{path}"
        for attempt in range(ATTEMPTS):
            pause = FIRST_PAUSE_SECONDS * 2**attempt * random.uniform(0.5, 1)
            try:
                reply, content = self._download(url, query)
                if reply.is_success:
                    return read(content)
                excerpt = " ".join(content[:200].decode(errors="replace").split())
                fault = f"HTTP {reply.status_code}: {excerpt}"
                pause = max(pause, _retry_after(reply))
                if pause > MAX_PAUSE_SECONDS:
                    fault += f" It asks for a wait of {pause:,.0f} s"
                if reply.status_code not in PASSING_FAULTS or pause > MAX_PAUSE_SECONDS:
                    break
            except (httpx.UnsupportedProtocol, httpx.InvalidURL) as error:
                fault = describe_error(error)
                break
            except (httpx.HTTPError, ValueError, KeyError, TypeError, AttributeError) as error:
                fault = describe_error(error)[:300]
            if attempt == ATTEMPTS - 1 or self.stopped.wait(pause):
                break
        raise RunError(f"{agency}, at {url}: {fault.rstrip('.')}.")

    def _download(self, url: str, query: Mapping[str, str]) -> tuple[httpx.Response, bytes]:
        with self.client.stream("GET", url, params=query) as reply:
            content = bytearray()
            for part in reply.iter_bytes():
                content += part
                if len(content) > MAX_REPLY_BYTES:
                    raise RunError(f"{url}: the reply is over the limit of 500 MB.")
        return reply, bytes(content)

    def run(self, requests: Sequence[Callable[[], Result]], *, shown: bool = False) -> list[Result]:
        """In order. The first that fails stops the rest."""
        pool = ThreadPoolExecutor(REQUESTS_AT_ONCE, "gpuens-fetch")
        try:
            futures = [pool.submit(request) for request in requests]
            for done, future in enumerate(as_completed(futures), 1):
                future.result()
                if shown:
                    self.progress(done, len(futures))
            return [future.result() for future in futures]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _retry_after(reply: httpx.Response) -> float:
    """The header has seconds, or a date."""
    asked = reply.headers.get("Retry-After", "").strip()
    with suppress(ValueError, TypeError):
        if asked.isdecimal():
            return float(asked)
        return float((parsedate_to_datetime(asked) - datetime.now(UTC)).total_seconds())
    return 0.0


def batches(ids: Sequence[str], values_each: float, max_values: int) -> list[list[str]]:
    """At most 100 IDs, which keeps a URL short, and few enough that a reply comes in good time."""
    size = int(min(100, max(1, max_values // max(values_each, 1))))
    return [list(ids[start : start + size]) for start in range(0, len(ids), size)]
