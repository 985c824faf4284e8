import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gpuens
from tests.basins import AMERICAN_FORK_JOB, VALIDATIONS, assert_same_bits

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_method.py"


def jittered_least_squares(x, y, at, random):
    slopes = np.linalg.lstsq(x, y - y.mean())[0]
    return y.mean() + at @ slopes + random.normal(0, 1e-4, 50)


@pytest.mark.parametrize("validation", VALIDATIONS)
def test_a_function_gets_the_same_folds_and_its_own_random_numbers(basin, validation):
    basin.settings |= {"validation": validation, "years": [2014, 2017], "issues": ["02-01"]}
    own = basin.run(method=jittered_least_squares)
    np.testing.assert_allclose(own.point, basin.run(method="ols").point, rtol=1e-5)
    assert_same_bits(own.volume, basin.run(method=jittered_least_squares, year_block=1).volume)
    assert own.attrs["method"] == "jittered_least_squares"


@pytest.mark.slow
def test_the_scikit_learn_example_runs_on_a_cluster(tmp_path):
    command = [sys.executable, EXAMPLE, AMERICAN_FORK_JOB, tmp_path / "out.zarr"]
    assert "crpss" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert gpuens.verify(xr.open_zarr(tmp_path / "out.zarr")).nse.sel(issue="04-01") > 0.6


def test_a_package_can_register_a_method(basin, tmp_path, monkeypatch):
    (information := tmp_path / "mine-1.0.dist-info").mkdir()
    (information / "METADATA").write_text("Name: mine\nVersion: 1.0\n")
    (information / "entry_points.txt").write_text("[gpuens.methods]\nwettest = mine:wettest\n")
    (tmp_path / "mine.py").write_text("def wettest(x, y, at, random):\n    return y.max()\n")
    monkeypatch.syspath_prepend(tmp_path)
    run = basin.run(settings={"method": "wettest", "issues": ["02-01"]})
    np.testing.assert_allclose(
        run.volume.max(["issue", "year", "member"]), run.observed.max("year"), 1e-6
    )


def test_a_faulty_function_is_named_with_its_case(basin):
    place = "'<lambda>', at site 09361500, issue 02-01, year 1996,"
    with pytest.raises(gpuens.InputError, match=f"{place} did not return"):
        basin.run(method=lambda *_: [np.nan])
    with pytest.raises(RuntimeError, match=f"{place} failed: ZeroDivisionError"):
        basin.run(method=lambda *_: 1 / 0)


def test_an_edited_function_does_not_resume_the_old_ones_archive(basin, tmp_path):
    basin.run(tmp_path / "out.zarr", method=lambda x, y, *_: y)
    with pytest.raises(gpuens.InputError, match="method_source"):
        basin.run(tmp_path / "out.zarr", method=lambda x, y, *_: 2 * y)
