"""A westwide fetch that meets faults and a kill, compared with an undisturbed one.

The agencies are the tests' imitations, on loopback. They are asked for every year from 1981, so the
requests are as many as a real fetch makes, but they hold made-up records of the last three years.
"""

import itertools
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common.figures import Figure
from benchmarks.processes import Processes, wait_for
from tests.data.agencies.servers import Agencies, official_forecast

Reply = tuple[int | None, dict[str, int], str]

FAULTS: list[Reply] = [
    (403, {}, "<html>Forbidden</html>"),
    (500, {}, "Internal error"),
    (200, {"Content-Length": 999}, '[{"cut short'),
    (429, {"Retry-After": 1}, "Too many requests"),
    (200, {}, "<html>Down for maintenance</html>"),
    (None, {}, ""),  # the connection is dropped
    (503, {}, "Busy"),
    (200, {}, '{"error": "The query failed"}'),
]


def measure(
    scratch: Path, sites: int = 500, stations: int = 900, days: int = 1096, one_in: int = 20
) -> Iterator[Figure]:
    tables = made_up_records(sites, stations, days)
    with Agencies(tables) as server, Processes(scratch, server.environment) as processes:
        forecast = official_forecast(date.today().year - 1)
        server.forecasts = {site: [forecast] for site in tables["sites"]["site_id"]}

        def start(folder: str) -> subprocess.Popen[bytes]:
            return processes.gpuens("fetch", folder, "--state", "west")

        def finish(process: subprocess.Popen[bytes]) -> None:
            if process.wait(1800):
                raise RuntimeError(f"The fetch failed:\n{processes.output(process)}")

        began = time.monotonic()
        finish(start("undisturbed"))
        calm_seconds, calm_requests = time.monotonic() - began, len(server.requests)

        server.requests.clear()
        server.fault = faults = Faults(one_in)
        began, victim = time.monotonic(), start("disturbed")
        wait_for(lambda: len(server.requests) > 0.6 * calm_requests or victim.poll(), 1800)
        victim.kill()
        if victim.wait() != -signal.SIGKILL:
            raise RuntimeError(f"The fetch ended before its kill:\n{processes.output(victim)}")
        before_kill = len(server.requests)
        finish(start("disturbed"))
        seconds, requests = time.monotonic() - began, len(server.requests)

    calm, disturbed = (_contents(scratch / name) for name in ("undisturbed", "disturbed"))
    differing = [name for name in calm | disturbed if calm.get(name) != disturbed.get(name)]
    for name, count in (("sites", sites), ("stations", stations)):
        yield Figure(name, len(pd.read_csv(scratch / f"disturbed/{name}.csv")), at_least=count)
    yield Figure("requests, undisturbed", calm_requests)
    yield Figure("requests, before the kill", before_kill)
    yield Figure("requests, after the kill", requests - before_kill)
    yield Figure("requests that failed", faults.count, at_least=1)
    yield Figure("requests repeated for the kill", requests - faults.count - calm_requests)
    yield Figure("time, undisturbed", calm_seconds, "s")
    yield Figure("time, disturbed", seconds, "s")
    yield Figure("files", len(calm))
    yield Figure("files that differ", len(differing), at_most=0)


class Faults:
    """Fails one request in every `one_in`, in each of the ways in turn."""

    def __init__(self, one_in: int) -> None:
        self.replies = itertools.cycle(
            [reply for fault in FAULTS for reply in (*[None] * (one_in - 1), fault)]
        )
        self.count, self.lock = 0, threading.Lock()

    def __call__(self, *_: object) -> Reply | None:
        with self.lock:
            reply = next(self.replies)
            self.count += reply is not None
        return reply


def made_up_records(sites: int, stations: int, days: int) -> dict[str, pd.DataFrame]:
    """Scatter gauges and stations over the West, with a ninth of each in CDEC's mountains."""
    random = np.random.default_rng(0)
    dates = pd.date_range(end=date.today(), periods=days)
    months = dates[dates.day == 1]

    def places(column: str, ids: list[str]) -> pd.DataFrame:
        positions = random.uniform((36, -116), (46, -106), (len(ids), 2))
        positions[::9] = random.uniform((36, -121), (40, -119), positions[::9].shape)
        table = pd.DataFrame(positions.round(4), columns=["latitude", "longitude"])
        return table.assign(**{column: ids})[[column, "latitude", "longitude"]]

    def records(column: str, ids: list[str], when: pd.DatetimeIndex, *names: str) -> pd.DataFrame:
        table = pd.MultiIndex.from_product([ids, when], names=[column, "date"]).to_frame(False)
        values = {name: random.gamma(2, 10, len(table)).round(1) for name in names}
        return table.astype({column: "category"}).assign(**values)

    gauges = [f"09{number:06}" for number in range(sites)]
    points = [f"{gauge}:CO:USGS" for gauge in gauges]
    sensors = [f"{number}:CO:SNTL" if number % 9 else f"C{number}" for number in range(stations)]
    monthly = records("site_id", points, months, "volume_kaf")
    return {
        "sites": places("site_id", points),
        "stations": places("station_id", sensors),
        "monthly": monthly.assign(year=monthly["date"].dt.year, month=monthly["date"].dt.month),
        "station_daily": records("station_id", sensors, dates, "swe_in", "precip_accum_in"),
        "daily_flow": records("site_id", gauges, dates, "flow_cfs"),
    }


def _contents(folder: Path) -> dict[str, bytes]:
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}
