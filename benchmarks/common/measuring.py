"""Measure the time and memory of functions, gpuens commands and R scripts."""

import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

WRITE_BYTES = 32 << 20


class UnavailableError(Exception):
    """This benchmark needs something that the machine lacks."""


@dataclass(frozen=True)
class Run:
    """What one gpuens command cost."""

    seconds: float
    worker_megabytes: float  # the peak resident size of the largest worker
    client_megabytes: float


def best_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """Time `work` several times, and return the shortest time."""

    def timed() -> float:
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return min(timed() for _ in range(repeats))


@contextmanager
def one_core() -> Iterator[None]:
    """Confine this thread to one core, with the threads and processes that it starts."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def _r_command(script: Path, *arguments: object) -> list[str]:
    probe = ["Rscript", "-e", "library(locfit)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise UnavailableError("R with locfit is absent (Debian: r-cran-locfit)")
    return ["Rscript", str(script), *map(str, arguments)]


@contextmanager
def r_session(script: Path) -> Iterator[Callable[..., float]]:
    """Start an R script that answers each line with a number, and yield a function that asks it."""
    pipe = subprocess.PIPE
    with subprocess.Popen(_r_command(script), stdin=pipe, stdout=pipe, text=True) as process:

        def ask(*words: object) -> float:
            assert process.stdin is not None
            assert process.stdout is not None
            print(*words, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield ask


def run_r(script: Path, *arguments: object) -> list[float]:
    """Run an R script that uses locfit, and return the numbers that it prints."""
    command = _r_command(script, *arguments)
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return [float(word) for word in done.stdout.split()]


def run_hindcast(job: Path, output: Path, *options: object) -> Run:
    """Measure `gpuens hindcast`, from starting Python to a new, finished archive."""
    shutil.rmtree(output, ignore_errors=True)
    os.sync()
    return run_command("hindcast", job, "-o", output, *options)


def run_command(*arguments: object) -> Run:
    """Measure a gpuens command."""
    return run_program([sys.executable, "-m", "gpuens", *arguments])


def run_program(command: Sequence[object], environment: dict[str, str] | None = None) -> Run:
    """Time a program, and sample its memory and its children's ten times a second."""
    words, ended = [str(word) for word in command], threading.Event()
    started = time.perf_counter()
    with (
        subprocess.Popen(
            words, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as process,
        ThreadPoolExecutor(1) as watcher,
    ):
        memory = watcher.submit(_watch_memory, process.pid, ended)
        try:
            _, errors = process.communicate()
            seconds = time.perf_counter() - started
        finally:
            ended.set()
    if process.returncode:
        raise RuntimeError(errors)
    return Run(seconds, *memory.result())


def _watch_memory(pid: int, ended: threading.Event) -> tuple[float, float]:
    """Return the peak memory of a process's largest child, and its own, once it has ended."""
    child, own = 0.0, 0.0
    while not ended.wait(0.1):
        own = max(own, peak_megabytes(pid))
        with suppress(psutil.Error):
            child = max([child, *(peak_megabytes(p.pid) for p in psutil.Process(pid).children())])
    return child, own


def plain_write_seconds(
    folder: Path, size: int, clock: Callable[[], float] = time.perf_counter
) -> float:
    """Time writing so many random bytes from memory to a new file, and syncing it."""
    block, path = memoryview(os.urandom(min(size, WRITE_BYTES))), folder / "plain_write"
    os.sync()
    started = clock()
    with path.open("wb") as file:
        for done in range(0, size, WRITE_BYTES):
            file.write(block[: size - done])
        file.flush()
        os.fsync(file.fileno())
    seconds = clock() - started
    path.unlink()
    return seconds


def peak_megabytes(pid: int) -> float:
    """Read a process's peak resident memory, or zero once it has ended."""
    try:
        return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
    except (OSError, IndexError):
        return 0.0
