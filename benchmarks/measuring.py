"""What the benchmarks share: timers, the real data, and the shape of a result."""

import os
import shutil
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


class UnavailableError(Exception):
    """This benchmark needs something that the machine lacks."""


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str = ""
    least: float | None = None
    most: float | None = None

    @property
    def met(self) -> bool | None:
        if self.least is None and self.most is None:
            return None
        too_low = self.least is not None and not self.value >= self.least
        return not (too_low or (self.most is not None and not self.value <= self.most))


@dataclass(frozen=True)
class Run:
    seconds: float
    worker_megabytes: float  # the peak resident size of the largest worker
    client_megabytes: float


def real_data() -> Path:
    folder = Path(os.environ.get("GPUENS_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        raise UnavailableError("the real records are absent; set GPUENS_DATA to their folder")
    return folder.resolve()


def real_job(name: str) -> Path:
    return real_data().parent / "jobs" / f"{name}.toml"


def real_job_with(name: str, **settings: object) -> dict[str, object]:
    """As a dictionary, with those settings under [hindcast]."""
    job = tomllib.loads(real_job(name).read_text())
    files = {role: real_job(name).parent / file for role, file in job["data"].items()}
    return {"data": files, "hindcast": job["hindcast"] | settings}


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    def timed() -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return min(timed() for _ in range(repeats))


@contextmanager
def one_core() -> Iterator[None]:
    """For this thread, and the threads and processes that it starts."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def run_r(script: str, *arguments: object) -> list[float]:
    """The numbers that the script prints."""
    probe = ["Rscript", "-e", "library(locfit)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise UnavailableError("R with locfit is absent (Debian: r-cran-locfit)")
    command = ["Rscript", str(Path(__file__).with_name(script)), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return [float(word) for word in done.stdout.split()]


def run_hindcast(job: Path, output: Path, *options: object) -> Run:
    """The whole command, from starting Python to the finished archive."""
    shutil.rmtree(output, ignore_errors=True)
    os.sync()
    return run_command("hindcast", job, "-o", output, *options)


def run_command(*arguments: object) -> Run:
    command = [sys.executable, "-m", "gpuens", *map(str, arguments)]
    client, worker, started = 0.0, 0.0, time.perf_counter()
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as run:
        while True:
            with suppress(psutil.TimeoutExpired):
                status = run.wait(0.25)
                break
            with suppress(psutil.Error):
                client = max(client, peak_megabytes(run.pid))
                worker = max([worker, *(peak_megabytes(child.pid) for child in run.children())])
        if status:
            raise RuntimeError(run.stderr.read().decode())
    return Run(time.perf_counter() - started, worker, client)


def peak_megabytes(process: int) -> float:
    """Of resident memory; zero once the process has ended."""
    try:
        return int(Path(f"/proc/{process}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    except (OSError, IndexError):
        return 0.0
