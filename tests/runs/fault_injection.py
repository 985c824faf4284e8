"""A method that meets trouble on cue, in whichever process runs it, and a job that uses it."""

import os
import signal
import time
from pathlib import Path

import gpuens
from benchmarks.processes import Processes, receipts, stored_files, wait_for
from gpuens.archive import store
from tests.basins import AMERICAN_FORK_JOB

CUE_AFTER_TASKS = 3


def _takes(cue):
    try:
        cue.unlink()
    except FileNotFoundError:
        return False
    return True


def _die_halfway(path, content):
    if "volume" in path.parts:
        path.write_bytes(content[: len(content) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    path.write_bytes(content)


def troubled(x, y, at, random):
    folder = Path(os.environ["TROUBLE"])
    if len(receipts(folder / "out.zarr")) >= CUE_AFTER_TASKS:
        while (folder / "stall").exists():
            (folder / "stalled").touch()
            time.sleep(0.02)
        if _takes(folder / "die mid-task") or (folder / "always die").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        if _takes(folder / "die mid-write"):
            store._write_new = _die_halfway
    return y + random.normal(size=len(y))


class Trial(Processes):
    def __init__(self, folder, monkeypatch):
        (package := folder / "troubled-1.0.dist-info").mkdir()
        (package / "METADATA").write_text("Name: troubled\nVersion: 1.0\n")
        (package / "entry_points.txt").write_text(f"[gpuens.methods]\ntroubled={__name__}:troubled")
        monkeypatch.setenv("TROUBLE", str(folder))
        monkeypatch.syspath_prepend(folder)
        super().__init__(folder, {"PYTHONPATH": f"{folder}:{Path(__file__).parents[2]}"})
        self.archive = folder / "out.zarr"
        self.expected = stored_files(self.run_here(folder / "undisturbed.zarr"))

    def run_here(self, output=None, **options):
        options = {"method": "troubled", "year_block": 2, **options}
        gpuens.hindcast(AMERICAN_FORK_JOB, output or self.archive, **options)
        return output

    def hindcast(self, *options):
        job = AMERICAN_FORK_JOB, "--method", "troubled", "--year-block", 2
        return self.gpuens("hindcast", *job, "-o", self.archive, *options)

    def cue(self, trouble):
        (self.folder / trouble).touch()

    def stalled_hindcast(self, *options):
        self.cue("stall")
        run = self.hindcast(*options)
        wait_for((self.folder / "stalled").exists)
        return run

    def carry_on(self):
        (self.folder / "stall").unlink(missing_ok=True)

    def assert_a_rerun_finishes_it(self):
        before = receipts(self.archive)
        assert 0 < len(before) < 13
        self.carry_on()
        self.run_here()
        assert before.items() < receipts(self.archive).items()
        assert stored_files(self.archive) == self.expected
