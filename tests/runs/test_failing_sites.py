import json
import re

import numpy as np
import pytest
import xarray as xr

import gpuens
from benchmarks.processes import manifests, stored_files
from gpuens.models import ensemble
from gpuens.products.demo.synthetic import write_synthetic
from tests.basins import assert_same_bits
from tests.runs import failing_gpu

FAULTY = "synthetic_site_00004"
pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def job(tmp_path):
    return write_synthetic(tmp_path / "made_up", sites=7, stations=20, years=16, issues=["04-01"])


def break_one_site(monkeypatch, years=range(99)):
    draw_cases = ensemble.draw_cases

    def faulty(cases, *arguments):
        if FAULTY in cases.inputs.sites and np.isin(cases.folds.year, years).any():
            raise FloatingPointError("overflow\nin a fit")
        return draw_cases(cases, *arguments)

    monkeypatch.setattr(ensemble, "draw_cases", faulty)


@pytest.mark.parametrize("validation", ["loo", "drop10"])
def test_the_other_sites_keep_every_bit(job, monkeypatch, validation):
    whole = gpuens.hindcast(job, validation=validation, members=20)
    break_one_site(monkeypatch)
    partial = gpuens.hindcast(job, validation=validation, members=20)
    for name in whole.data_vars:
        assert_same_bits(partial[name].drop_sel(site=FAULTY), whole[name].drop_sel(site=FAULTY))
    expected = xr.where(whole.status == 6, 6, 8)  # 6 is a year that drop10 did not drop
    assert (partial.status == expected).sel(site=FAULTY).all()
    assert np.isnan(partial.volume.sel(site=FAULTY)).all()


def assert_only_these_failed(partial, whole, failed):
    assert failed.any()
    assert (partial.status == xr.where(failed, 8, whole.status)).all()
    for name in ("volume", "point", "station_weight"):
        assert_same_bits(partial[name], whole[name].where(~failed))
    assert_same_bits(partial.in_training, whole.in_training)


@pytest.mark.parametrize("year_block", [None, 5])
def test_a_built_in_method_loses_only_the_forecast_that_raised(job, monkeypatch, year_block):
    whole = gpuens.hindcast(job, members=20)
    break_one_site(monkeypatch, years=[6])
    partial = gpuens.hindcast(job, members=20, year_block=year_block)
    assert_only_these_failed(partial, whole, (whole.site == FAULTY) & (whole.year == whole.year[6]))


def shifted(x, y, at, random):
    return y + at[0, 0]


def fails_in_wet_years(x, y, at, random):
    if at[0, 0] > 1.5:
        raise ValueError("too wet")
    return shifted(x, y, at, random)


@pytest.mark.parametrize("validation", ["loo", "drop10", "retroactive"])
def test_a_function_loses_only_the_forecasts_that_raised(basin, validation):
    basin.settings |= {"validation": validation, "years": [2003, 2017]}
    whole = basin.run(method=shifted)
    wetness = basin.run(method=lambda x, y, at, random: y.mean() * (1.1 if at[0, 0] > 1.5 else 1))
    failed = wetness.point > basin.run(method=lambda x, y, at, random: y.mean()).point
    first, second = (basin.run(method=fails_in_wet_years, year_block=n) for n in (None, 4))
    for partial in (first, second):
        assert_only_these_failed(partial, whole, failed)
    assert first.attrs["failed_sites"] == second.attrs["failed_sites"]
    for site, cause in json.loads(first.attrs["failed_sites"]).items():
        years = failed.sel(site=site).stack(case=[...]).to_series().groupby("year").any()
        assert f"at site {site}, issue" in cause
        assert "ValueError('too wet')" in cause
        assert [int(year) for year in re.findall(r" (20\d\d)", cause)] == list(years.index[years])


def test_the_command_says_so_and_a_rerun_tries_only_that_block(job, run, tmp_path, monkeypatch):
    command, archive = ("hindcast", job, "--year-block", 8, "-o"), tmp_path / "out.zarr"
    first = int(gpuens.hindcast(job, members=1).year[9])
    cause = (
        f"The method 'blend', at site {FAULTY}, issue 04-01, year {first}, failed: "
        f"FloatingPointError: overflow in a fit; it also failed in {first + 3}"
    )
    with monkeypatch.context() as patch:
        break_one_site(patch, years=[9, 12])
        status, out, _ = run(*command, archive)
    assert status == 1
    assert f"1 site failed. A rerun tries again.\n  {FAULTY}: {cause}" in out
    assert json.loads(xr.open_zarr(archive).attrs["failed_sites"]) == {FAULTY: cause}
    assert json.loads(run("status", archive, "--json")[1])["failed_sites"] == {FAULTY: cause}
    status, _, err = run("verify", archive)
    assert (status, f"lacks forecasts for 1 site that failed: {FAULTY}" in err) == (0, True)

    before = manifests(archive)
    assert run(*command, archive)[0] == run(*command, "undisturbed.zarr")[0] == 0
    assert [name for name in before if manifests(archive)[name] != before[name]] == ["0-8.json"]
    assert stored_files(archive) == stored_files(tmp_path / "undisturbed.zarr")


def test_on_a_gpu_a_site_that_fails_on_the_cpu_too_is_a_failed_site(job, monkeypatch):
    failing_gpu.install(None, monkeypatch.setattr)
    break_one_site(monkeypatch)
    archive = gpuens.hindcast(job, backend="cuda", members=20)
    assert list(json.loads(archive.failed_sites)) == [FAULTY]
    assert (archive.backend, "gpu_faults" in archive.attrs) == ("cuda (made up)", False)
