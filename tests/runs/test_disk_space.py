import errno
import re

import pytest

import gpuens
from benchmarks.processes import manifests, stored_files
from gpuens.archive import store
from tests.basins import AMERICAN_FORK_JOB

pytestmark = pytest.mark.usefixtures("in_process")
COMMAND = "hindcast", AMERICAN_FORK_JOB, "--year-block", 4, "-o"


def test_a_disk_that_fills_stops_the_run_and_loses_nothing(run, tmp_path, monkeypatch):
    write, archive = store._write, tmp_path / "out.zarr"

    def filling(file, content):
        if len(manifests(archive)) == 3:
            write(file, store.joined(content)[:10])
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, content)

    with monkeypatch.context() as patch:
        patch.setattr(store, "_write", filling)
        status, _, err = run(*COMMAND, "out.zarr")
    assert status == 1
    assert err.endswith("resumes.\nerror: out.zarr: cannot be written (No space left on device).\n")
    before = manifests(archive)
    assert run(*COMMAND, archive)[0] == run(*COMMAND, "undisturbed.zarr")[0] == 0
    assert before.items() < manifests(archive).items()
    assert stored_files(archive) == stored_files(tmp_path / "undisturbed.zarr")


def test_too_little_disk_is_refused_before_anything_is_touched(run, tmp_path, monkeypatch):
    run(*COMMAND, "old.zarr", "--members", 10)
    before = stored_files(tmp_path / "old.zarr")
    monkeypatch.setattr(store.DiskStore, "free_bytes", lambda self: 1 << 20)
    for output in ("old.zarr", "new.zarr"):
        status, _, err = run(*COMMAND, output, "--members", 10_000, "--overwrite")
        assert status == 2
        assert re.search(r"needs about 4\.\d MB, and the disk has 1\.0 MB", err)
    assert stored_files(tmp_path / "old.zarr") == before
    assert not (tmp_path / "new.zarr").exists()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"validation": "drop10"},
        {"keep_bits": 7},
        {"issues": ["02-01", "08-15"]},
        {"years": [1998, 2020], "members": 10_000},  # the last chunk runs past the last year
    ],
)
def test_the_estimated_size_is_near_the_stored_size(basin, tmp_path, monkeypatch, settings):
    needs = []
    monkeypatch.setattr("gpuens.runs.resume.check_disk_space", lambda *a: needs.append(a[1]))
    basin.run(tmp_path / "out.zarr", settings={"members": 5000, **settings})
    assert 0.99 < needs[0] / gpuens.status(tmp_path / "out.zarr").stored_bytes < 1.7


@pytest.mark.slow
def test_a_dry_run_estimates_and_writes_nothing(run, tmp_path):
    status, out, _ = run(*COMMAND, "out.zarr", "--dry-run")
    assert status == 0
    assert not list(tmp_path.iterdir())
    assert re.search(r"tasks +7, with 7 to run\n +archive size +about \d\.\d MB, with .* free", out)
    assert re.search(r"memory per process +about [\d.]+ [MG]B\n +estimated time +about \d", out)
