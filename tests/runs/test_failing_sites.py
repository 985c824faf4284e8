import json

import numpy as np
import pytest
import xarray as xr

import gpuens
from benchmarks.processes import manifests, stored_files
from gpuens.backends.select import SelfCheckError
from gpuens.models import ensemble
from gpuens.products.demo.synthetic import write_synthetic
from tests.basins import assert_same_bits

FAULTY = "synthetic_site_00004"
pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def job(tmp_path):
    return write_synthetic(tmp_path / "made_up", sites=7, stations=20, years=16, issues=["04-01"])


def break_one_site(monkeypatch, from_year=0):
    draw_cases = ensemble.draw_cases

    def faulty(cases, *arguments):
        if FAULTY in cases.inputs.sites and cases.folds.year.max() >= from_year:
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
    assert (partial.status.sel(site=FAULTY) == 8).all()
    assert np.isnan(partial.volume.sel(site=FAULTY)).all()


def test_the_command_says_so_and_a_rerun_tries_only_that_block(job, run, tmp_path, monkeypatch):
    command, archive = ("hindcast", job, "--year-block", 8, "-o"), tmp_path / "out.zarr"
    cause = "FloatingPointError: overflow in a fit"
    with monkeypatch.context() as patch:
        break_one_site(patch, from_year=8)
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


def test_a_back_end_that_has_failed_blames_no_site(job, monkeypatch, tmp_path):
    def failing(backend):
        raise SelfCheckError("off")

    break_one_site(monkeypatch)
    monkeypatch.setattr("gpuens.runs.tasks.self_check", failing)
    with pytest.raises(SelfCheckError):
        gpuens.hindcast(job, tmp_path / "out.zarr")
    assert not manifests(tmp_path / "out.zarr")
