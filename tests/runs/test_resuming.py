import subprocess
import sys

import pytest
import xarray as xr
from distributed import LocalCluster

import gpuens
from gpuens import InputError
from tests.basins import AMERICAN_FORK_JOB, assert_same_bits


class PowerCutError(Exception):
    pass


@pytest.fixture
def unfinished(basin, tmp_path, monkeypatch):
    monkeypatch.setattr("gpuens.runs.clusters.FEWEST_TASKS_FOR_A_CLUSTER", 99)

    def stop_after_two(done, total):
        if done == 2:
            raise PowerCutError

    with pytest.raises(PowerCutError):
        basin.run(tmp_path / "out.zarr", year_block=5, progress=stop_after_two)
    return tmp_path / "out.zarr"


def shard_times(path):
    return {file: file.stat().st_mtime_ns for file in path.glob("volume/c/**/*") if file.is_file()}


def test_an_unfinished_archive_says_so(unfinished):
    archive = xr.open_zarr(unfinished)
    assert archive.attrs["complete"] is False
    assert (archive.status.isel(year=slice(10, None)) == -1).all()
    with pytest.raises(InputError, match="unfinished"):
        gpuens.verify(unfinished)


def test_a_rerun_computes_only_what_is_missing(basin, unfinished):
    before = shard_times(unfinished)
    resumed = basin.run(unfinished, year_block=7)
    assert resumed.attrs["complete"] is True
    assert len(before) == 2
    assert before.items() < shard_times(unfinished).items()
    assert_same_bits(resumed.volume, basin.run().volume)


def test_another_job_or_changed_inputs_are_refused_until_overwrite(basin, unfinished):
    before = shard_times(unfinished)
    with pytest.raises(InputError, match=r"another job \(seed was 3, now 4\)"):
        basin.run(unfinished, seed=4)
    basin.tables["seasonal"].loc[0, "volume_kaf"] += 1
    with pytest.raises(InputError, match=r"before seasonal\.csv changed"):
        basin.run(unfinished)
    with pytest.raises(InputError, match="members"):
        basin.run(unfinished, members=0, overwrite=True)
    assert shard_times(unfinished) == before
    assert_same_bits(basin.run(unfinished, overwrite=True).volume, basin.run().volume)
    assert sorted(path.name for path in unfinished.parent.iterdir()) == ["basin", "out.zarr"]


def test_overwrite_never_removes_what_is_not_an_archive(basin):
    with pytest.raises(InputError, match="not a gpuens archive"):
        basin.run(basin.folder, overwrite=True)
    assert (basin.folder / "sites.csv").exists()


def test_a_named_scheduler_runs_the_tasks(basin, tmp_path):
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **options) as cluster:
        run = basin.run(tmp_path / "out.zarr", scheduler=cluster.scheduler_address, year_block=5)
        assert cluster.workers[0].state.executed_count == 5
    assert_same_bits(run.volume, basin.run().volume)


def test_a_script_needs_no_main_guard(tmp_path):
    call = f"gpuens.hindcast({str(AMERICAN_FORK_JOB)!r}, 'out.zarr', workers=1, backend='numpy')"
    (tmp_path / "script.py").write_text(f"import gpuens\nprint({call}.sizes['year'])")
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert (done.stdout, done.stderr) == ("26\n", "")
