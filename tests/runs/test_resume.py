import itertools
import re
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import gpuens
from benchmarks.processes import stored_files
from gpuens import InputError
from gpuens.archive.store import DiskStore
from gpuens.data.files import replacing
from gpuens.products.text.runs import status_as_text
from tests.basins import AMERICAN_FORK_JOB, assert_same_bits, with_region, with_series
from tests.runs.grids import slow_except


class PowerCutError(Exception):
    pass


@pytest.fixture
def unfinished(basin, tmp_path, in_process):
    def stop_after_two(done, total):
        if done == 2:
            raise PowerCutError

    with pytest.raises(PowerCutError):
        basin.run(tmp_path / "out.zarr", year_block=5, progress=stop_after_two)
    return tmp_path / "out.zarr"


def shard_times(path):
    return {file: file.stat().st_mtime_ns for file in path.glob("volume/c.*") if file.is_file()}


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


@pytest.mark.usefixtures("in_process")
def test_a_changed_region_or_series_is_named(basin, tmp_path):
    with_series(with_region(basin, ["seasonal", "monthly"]))
    for role in ("stations", "station_daily", "daily_flow"):
        del basin.tables[role]
    job, output = basin.job(years=[2020, 2020]), tmp_path / "out.zarr"
    gpuens.hindcast(job, output)
    shown = status_as_text(gpuens.status(output), "out.zarr")
    assert re.search(r"region.sites +region_sites.csv, SHA.*series.soil +series_soil", shown, re.S)

    soil, outlook = job["series"].values()
    for change, message in (
        (
            {"region": job["region"] | {"monthly": None}},
            "(region.monthly was region_monthly.csv, now unset)",
        ),
        (
            {"series": {"soil": soil | {"lag_days": 2}, "outlook": outlook}},
            "(series.soil.lag_days was 1, now 2)",
        ),
        ({"series": {"outlook": outlook, "soil": soil}}, "now ['outlook', 'soil'])"),
    ):
        with pytest.raises(InputError, match=re.escape(message)):
            gpuens.hindcast(job | change, output)
    basin.region["seasonal"].loc[0, "volume_kaf"] += 1
    basin.series["soil"].loc[0, "soil"] += 1
    with pytest.raises(InputError, match="before region_seasonal.csv, series_soil.csv changed"):
        basin.run(output, settings={"years": [2020, 2020]})


def test_overwrite_never_removes_what_is_not_an_archive(basin):
    with pytest.raises(InputError, match="not a gpuens archive"):
        basin.run(basin.folder, overwrite=True)
    assert (basin.folder / "sites.csv").exists()


def test_overwrite_keeps_the_users_files_in_the_archives_folder(basin, unfinished):
    (unfinished / "plots").mkdir()
    mine = {"notes.txt", "plots/a.png"}
    for name in mine:
        (unfinished / name).write_text("mine")
    del basin.tables["stations"], basin.tables["station_daily"]
    basin.run(unfinished, overwrite=True)
    basin.run(fresh := unfinished.with_name("fresh.zarr"))
    assert stored_files(unfinished).keys() == stored_files(fresh).keys() | mine


def test_overwrite_leaves_another_tools_zarr_alone(basin, tmp_path):
    xr.Dataset({"volume": ("x", [1.0])}).to_zarr(tmp_path / "theirs.zarr", consolidated=False)
    with pytest.raises(InputError, match="not a gpuens archive"):
        basin.run(tmp_path / "theirs.zarr", overwrite=True)
    assert xr.open_zarr(tmp_path / "theirs.zarr", consolidated=False).volume.values == [1.0]


@pytest.mark.parametrize("step", slow_except(range(0, 110, 13), 0, 52))
def test_an_overwrite_cut_off_at_any_point_is_carried_on(basin, unfinished, monkeypatch, step):
    changes = itertools.count()

    def cut_off(change):
        def wrapper(*arguments):
            if "runs" not in Path(arguments[-1]).parts[-3:] and next(changes) >= step:
                raise PowerCutError
            return change(*arguments)

        return wrapper

    with monkeypatch.context() as patch:
        patch.setattr(DiskStore, "remove", cut_off(DiskStore.remove))
        patch.setattr("gpuens.archive.store.replacing", cut_off(replacing))  # for every write
        with pytest.raises(PowerCutError):
            basin.run(unfinished, seed=4, overwrite=True, year_block=5)
    assert xr.open_zarr(unfinished).attrs["complete"] is False
    carried_on = basin.run(unfinished, seed=4, overwrite=step == 0)
    assert_same_bits(carried_on.volume, basin.run(seed=4).volume)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(tmp_path):
    call = f"gpuens.hindcast({str(AMERICAN_FORK_JOB)!r}, 'out.zarr', workers=1, backend='numpy')"
    (tmp_path / "script.py").write_text(f"import gpuens\nprint({call}.sizes['year'])")
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert (done.stdout, done.stderr) == ("26\n", "")
