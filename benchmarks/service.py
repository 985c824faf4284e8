"""Fifty readers of the service, while it is idle and while it runs a large hindcast."""

import asyncio
import itertools
import random
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import httpx
import numpy as np

from benchmarks.common.figures import Figure
from benchmarks.processes import TOKEN, Processes, wait_for
from gpuens.products.demo.synthetic import write_synthetic

READERS = 50
SECONDS = 20


def measure(scratch: Path) -> Iterator[Figure]:
    write_synthetic(scratch / "root" / "data" / "synthetic")
    with Processes(scratch) as processes:
        processes.service()
        client = processes.client()

        def submit(**options: object) -> str:
            job = client.post("/api/jobs", json={"job": "synthetic/job.toml", **options})
            return f"/api/jobs/{job.raise_for_status().json()['id']}"

        route = submit()
        wait_for(lambda: client.get(route, params={"wait": 60}).json()["archive"], 600)
        client.get(f"{route}/scores").raise_for_status()
        idle, idle_errors = asyncio.run(_run_readers(processes.url, _route_chooser(route)))

        running = submit(method="multimodel", validation="drop10", members=200)
        wait_for(lambda: (client.get(running).json()["progress"] or {}).get("done"))
        busy, busy_errors = asyncio.run(_run_readers(processes.url, _route_chooser(route)))
        if client.get(running).json()["state"] != "running":
            raise RuntimeError("the hindcast ended before the readers did")

    yield Figure(f"errors, {READERS} readers", idle_errors + busy_errors, at_most=0)
    for name, seconds in (("idle", idle), ("during a run", busy)):
        yield Figure(f"requests, {name}", len(seconds) / SECONDS, "per s")
        for percent in (50, 95):
            yield Figure(f"latency p{percent}, {name}", 1e3 * np.percentile(seconds, percent), "ms")
    for percent in (50, 95):
        ratio = np.percentile(busy, percent) / np.percentile(idle, percent)
        yield Figure(f"latency p{percent}, during a run over idle", ratio, "×")


def _route_chooser(job: str) -> Callable[[], str]:
    """Return a function that gives the next route: five kinds in turn, at random sites."""
    sites = random.Random(0)
    kinds = itertools.cycle(
        [
            "/api/jobs",
            f"{job}/scores",
            f"{job}/quantiles?site={{}}&issues=04-01",
            f"{job}/members?site={{}}&issues=04-01&years=2020",
            f"{job}/archive/zarr.json",
        ]
    )
    return lambda: next(kinds).format(f"synthetic_site_{sites.randrange(400):05d}")


async def _run_readers(url: str, next_route: Callable[[], str]) -> tuple[list[float], int]:
    """Run the readers, and return each request's seconds and the number of errors.

    Each reader asks again as soon as it is answered.
    """
    seconds: list[float] = []
    errors = 0

    async def reader(client: httpx.AsyncClient) -> None:
        nonlocal errors
        async with client:
            while (started := time.perf_counter()) < end:
                try:
                    (await client.get(next_route())).raise_for_status()
                except httpx.HTTPError:
                    errors += 1
                seconds.append(time.perf_counter() - started)

    headers = {"Authorization": f"Bearer {TOKEN}"}
    clients = [
        httpx.AsyncClient(base_url=url, headers=headers, timeout=60, trust_env=False)
        for _ in range(READERS)
    ]
    end = time.perf_counter() + SECONDS
    await asyncio.gather(*map(reader, clients))
    return seconds, errors
