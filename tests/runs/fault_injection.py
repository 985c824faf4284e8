"""A method that stalls or dies on request, in whichever process runs it, and a job that uses it."""

import os
import signal
import time
from pathlib import Path

import gpuens
from benchmarks.processes import Processes, manifests, stored_files, wait_for
from gpuens.archive import store
from tests.basins import AMERICAN_FORK_JOB

TASKS_BEFORE_FAULTS = 3


def _claim(flag):
    """Remove a flag file, and say whether it was there, so that its fault happens once."""
    try:
        flag.unlink()
    except FileNotFoundError:
        return False
    return True


def _die_halfway(file, content):
    content = store.joined(content)
    if "volume" in Path(file.name).parts:
        file.write(content[: len(content) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    file.write(content)


def faulty(x, y, at, random):
    """Forecast climatology with noise, after any fault that a flag file asks for."""
    folder = Path(os.environ["FAULT_FOLDER"])
    if len(manifests(folder / "out.zarr")) >= TASKS_BEFORE_FAULTS:
        while (folder / "stall").exists():
            (folder / "stalled").touch()
            time.sleep(0.02)
        if _claim(folder / "die mid-task") or (folder / "always die").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        if _claim(folder / "die mid-write"):
            store._write = _die_halfway
    return y + random.normal(size=len(y))


class Harness(Processes):
    """Runs the faulty job in 13 tasks. `expected` has the checksums of an undisturbed run."""

    def __init__(self, folder, monkeypatch):
        (package := folder / "faulty-1.0.dist-info").mkdir()
        (package / "METADATA").write_text("Name: faulty\nVersion: 1.0\n")
        (package / "entry_points.txt").write_text(f"[gpuens.methods]\nfaulty={__name__}:faulty")
        monkeypatch.setenv("FAULT_FOLDER", str(folder))
        monkeypatch.syspath_prepend(folder)
        paths = [str(folder), str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
        super().__init__(folder, {"PYTHONPATH": os.pathsep.join(filter(None, paths))})
        self.archive = folder / "out.zarr"
        self.expected = stored_files(self.run_here(folder / "undisturbed.zarr"))

    def run_here(self, output=None, **options):
        options = {"method": "faulty", "year_block": 2, **options}
        gpuens.hindcast(AMERICAN_FORK_JOB, output or self.archive, **options)
        return output

    def hindcast(self, *options):
        job = AMERICAN_FORK_JOB, "--method", "faulty", "--year-block", 2
        return self.gpuens("hindcast", *job, "-o", self.archive, *options)

    def inject(self, fault):
        (self.folder / fault).touch()

    def stalled_hindcast(self, *options):
        self.inject("stall")
        run = self.hindcast(*options)
        wait_for((self.folder / "stalled").exists)
        return run

    def unstall(self):
        (self.folder / "stall").unlink(missing_ok=True)

    def assert_a_rerun_finishes_it(self):
        before = manifests(self.archive)
        assert 0 < len(before) < 13
        self.unstall()
        self.run_here()
        assert before.items() < manifests(self.archive).items()
        assert stored_files(self.archive) == self.expected
