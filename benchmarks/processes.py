"""A Dask scheduler, its workers, gpuens and its service as separate processes, all on loopback."""

import json
import os
import re
import signal
import subprocess
import sys
import time
import zlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

import httpx

Result = TypeVar("Result")

SETTINGS = Path(__file__).parents[1] / "cluster"
TOKEN = "a-token-for-loopback"
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


def wait_for(condition: Callable[[], Result | None], seconds: float = 120) -> Result:
    """Call `condition` until it returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"the condition was still false after {seconds} s")
        time.sleep(0.02)
    return result


def stored_files(archive: Path) -> dict[str, int]:
    """Checksum an archive's files, except the root metadata and manifests, which hold times."""
    files = {str(path.relative_to(archive)): path for path in archive.rglob("*") if path.is_file()}
    return {
        key: zlib.crc32(path.read_bytes())
        for key, path in files.items()
        if key != "zarr.json" and not key.startswith("receipts/")
    }


def manifests(archive: Path) -> dict[str, bytes]:
    """Read the tasks' manifests in `receipts/`. Each has timings, so a repeated task changes it."""
    return {path.name: path.read_bytes() for path in archive.glob("receipts/[0-9]*.json")}


def _kill_group(process: subprocess.Popen[bytes]) -> None:
    """Kill a process and its children, unless it has been reaped and its ID may be another's."""
    if process.returncode is None:
        os.killpg(process.pid, signal.SIGKILL)


class Processes(ExitStack):
    """Starts processes, and kills them when it closes. Their output goes to files in `folder`."""

    def __init__(self, folder: Path, environment: Mapping[str, str] | None = None) -> None:
        super().__init__()
        self.folder, self.logs = folder, dict[int, Path]()
        self.environment = {**os.environ, "DASK_CONFIG": str(SETTINGS), **(environment or {})}
        self.environment["DASK_TEMPORARY_DIRECTORY"] = str(folder)
        self.address = self.url = ""

    def start(self, *arguments: object, **environment: str) -> subprocess.Popen[bytes]:
        """Start Python with those arguments, in a process group of its own."""
        path = self.folder / f"process_{len(self.logs)}.log"
        with path.open("wb") as log:
            process = subprocess.Popen(
                [sys.executable, *map(str, arguments)],
                stdout=log,
                stderr=subprocess.STDOUT,
                cwd=self.folder,
                env=self.environment | environment,
                start_new_session=True,
            )
        self.logs[process.pid] = path
        self.callback(process.wait)
        self.callback(_kill_group, process)
        return process

    def output(self, process: subprocess.Popen[bytes]) -> str:
        """Read what a process has printed so far."""
        return self.logs[process.pid].read_text()

    def gpuens(self, *arguments: object, **environment: str) -> subprocess.Popen[bytes]:
        """Start a gpuens command."""
        return self.start("-m", "gpuens", *arguments, **environment)

    def scheduler(self, protocol: str = "tcp") -> subprocess.Popen[bytes]:
        """Start a scheduler, and wait until it listens at `self.address`."""
        scheduler_file = self.folder / "scheduler.json"
        scheduler_file.unlink(missing_ok=True)
        options = "--port", 0, "--protocol", protocol, "--scheduler-file", scheduler_file
        process = self.start("-m", "distributed.cli.dask_scheduler", *LOOPBACK, *options)

        def address() -> str | None:
            with suppress(OSError, ValueError):
                return str(json.loads(scheduler_file.read_text())["address"])
            return None

        self.address = wait_for(address)
        return process

    def worker(self, *options: object, **environment: str) -> subprocess.Popen[bytes]:
        """Start a worker with one thread, for the latest scheduler."""
        command = "-m", "distributed.cli.dask_worker", self.address, *LOOPBACK, "--nthreads", 1
        return self.start(*command, *options, **environment)

    def service(self, *options: object, **environment: str) -> subprocess.Popen[bytes]:
        """Start the service in the folder `root`, and wait until it listens at `self.url`."""
        environment = {"GPUENS_TOKEN": TOKEN, **environment}
        process = self.gpuens("serve", "--root", "root", "--port", 0, *options, **environment)
        self.callback(process.wait, 60)
        self.callback(process.terminate)  # so that its job has stopped too
        self.url = wait_for(lambda: re.search(r"Serving at (\S+)\n", self.output(process)))[1]
        return process

    def client(self, token: str | None = TOKEN) -> httpx.Client:
        """Open an HTTP client of the latest service."""
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        client = httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False)
        return self.enter_context(client)
