"""A Dask scheduler, its workers, gpuens and its service as separate processes, all on loopback."""

import json
import os
import re
import subprocess
import sys
import time
import zlib
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

import httpx

Found = TypeVar("Found")

SETTINGS = Path(__file__).parents[1] / "cluster"
TOKEN = "a-token-for-loopback"
LOOPBACK = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


def wait_for(condition: Callable[[], Found | None], seconds: float = 120) -> Found:
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"nothing came of waiting {seconds} s")
        time.sleep(0.02)
    return found


def stored_files(archive: Path) -> dict[str, int]:
    """A checksum of each file but those that hold times: the root and the receipts."""
    files = {str(path.relative_to(archive)): path for path in archive.rglob("*") if path.is_file()}
    return {
        key: zlib.crc32(path.read_bytes())
        for key, path in files.items()
        if key != "zarr.json" and not key.startswith("receipts/")
    }


def receipts(archive: Path) -> dict[str, bytes]:
    """Each holds its task's timings, so it changes if the task is computed again."""
    return {path.name: path.read_bytes() for path in archive.glob("receipts/[0-9]*.json")}


class Processes(ExitStack):
    """Kills those that it started when it closes. Each one's output goes to a file in `folder`."""

    def __init__(self, folder: Path, environment: Mapping[str, str] | None = None) -> None:
        super().__init__()
        self.folder, self.logs = folder, dict[int, Path]()
        self.environment = {**os.environ, "DASK_CONFIG": str(SETTINGS), **(environment or {})}
        self.environment["DASK_TEMPORARY_DIRECTORY"] = str(folder)
        self.address = self.url = ""

    def start(self, *arguments: object, **environment: str) -> subprocess.Popen[bytes]:
        """Python with those arguments, leading a process group of its own."""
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
        self.callback(lambda: process.returncode is None and os.killpg(process.pid, 9))
        return process

    def output(self, process: subprocess.Popen[bytes]) -> str:
        return self.logs[process.pid].read_text()

    def gpuens(self, *arguments: object, **environment: str) -> subprocess.Popen[bytes]:
        return self.start("-m", "gpuens", *arguments, **environment)

    def scheduler(self, protocol: str = "tcp") -> subprocess.Popen[bytes]:
        """Returns once it listens at `self.address`."""
        (card := self.folder / "scheduler.json").unlink(missing_ok=True)
        options = "--port", 0, "--protocol", protocol, "--scheduler-file", card
        process = self.start("-m", "distributed.cli.dask_scheduler", *LOOPBACK, *options)

        def address() -> str | None:
            with suppress(OSError, ValueError):
                return str(json.loads(card.read_text())["address"])
            return None

        self.address = wait_for(address)
        return process

    def worker(self, *options: object, **environment: str) -> subprocess.Popen[bytes]:
        command = "-m", "distributed.cli.dask_worker", self.address, *LOOPBACK, "--nthreads", 1
        return self.start(*command, *options, **environment)

    def service(self, *options: object, **environment: str) -> subprocess.Popen[bytes]:
        """In the folder `root`. Returns once it listens at `self.url`."""
        environment = {"GPUENS_TOKEN": TOKEN, **environment}
        process = self.gpuens("serve", "--root", "root", "--port", 0, *options, **environment)
        self.callback(process.wait, 60)
        self.callback(process.terminate)  # so that its job has stopped too
        self.url = wait_for(lambda: re.search(r"Serving at (\S+)\n", self.output(process)))[1]
        return process

    def client(self, token: str | None = TOKEN) -> httpx.Client:
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        client = httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False)
        return self.enter_context(client)
