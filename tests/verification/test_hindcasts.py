"""Members that are scored as they are made must give the figures of the archive read afterwards."""

from functools import partial

import pytest
import xarray as xr

import gpuens
from gpuens.archive import read
from gpuens.models import ensemble
from gpuens.verification import cases
from gpuens.verification.hindcasts import hindcast_and_verify
from tests.basins import AMERICAN_FORK_JOB, VALIDATIONS


@pytest.fixture
def sites_read(monkeypatch):
    """The sites whose members are read from an archive. Each site is a block and a batch."""
    sites, forecast_rows = [], cases.forecast_rows

    def noting(batch):
        sites.extend(batch.site.values.tolist())
        return forecast_rows(batch)

    monkeypatch.setattr(cases, "forecast_rows", noting)
    monkeypatch.setattr("gpuens.archive.tiling.MIN_TASK_BYTES", 1)
    monkeypatch.setattr(read, "VALUES_IN_A_BATCH", 1)
    return sites


def scores_while_running(job, output, **options):
    return hindcast_and_verify(job, output=output, **options)[1]()


@pytest.mark.parametrize("validation", VALIDATIONS)
def test_the_scores_are_those_of_the_stored_members(basin, tmp_path, sites_read, validation):
    job = basin.job(validation=validation, method="ols", keep_bits=4)
    scores = scores_while_running(job, tmp_path / "a.zarr", year_block=16, workers=2)
    assert sites_read == []
    xr.testing.assert_identical(scores, gpuens.verify(tmp_path / "a.zarr"))


def test_a_batch_may_span_several_blocks(basin, tmp_path, sites_read, monkeypatch):
    monkeypatch.setattr(read, "VALUES_IN_A_BATCH", 1 << 20)
    scores = scores_while_running(basin.job(method="ols"), tmp_path / "a.zarr", year_block=16)
    assert sites_read == []
    xr.testing.assert_identical(scores, gpuens.verify(tmp_path / "a.zarr"))


def test_a_failed_site_is_left_out_and_a_rerun_reads_only_the_others(
    basin, tmp_path, sites_read, monkeypatch
):
    draw_cases, archive = ensemble.draw_cases, tmp_path / "a.zarr"
    run = partial(scores_while_running, basin.job(method="ols"), archive, year_block=25)

    def faulty(batch, *arguments):
        if "beta" in batch.inputs.sites:
            raise FloatingPointError
        return draw_cases(batch, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(ensemble, "draw_cases", faulty)
        first = run()
    assert first.sites.sel(issue="all") == 2
    xr.testing.assert_identical(first, gpuens.verify(archive))

    sites_read.clear()
    second = run()
    assert sorted(sites_read) == ["09361500", "gamma"]
    xr.testing.assert_identical(second, gpuens.verify(archive))
    xr.testing.assert_identical(run(), second)  # with nothing left to run


def test_a_run_that_stopped_within_a_batch_resumes_to_the_same_scores(basin, tmp_path, sites_read):
    def stop(done, _):
        if done == 1:
            raise KeyboardInterrupt

    job, archive = basin.job(method="ols"), tmp_path / "a.zarr"
    with pytest.raises(KeyboardInterrupt):
        gpuens.hindcast(job, archive, year_block=8, workers=1, progress=stop)
    scores = scores_while_running(job, archive)
    assert sites_read == ["09361500"]
    xr.testing.assert_identical(scores, gpuens.verify(archive))


def test_the_command_prints_what_verify_does_and_a_dry_run_nothing(run):
    command = "hindcast", AMERICAN_FORK_JOB, "-o", "a.zarr", "--members", 20, "--verify"
    assert "CRPS" not in run(*command, "--dry-run")[1]
    status, printed, _ = run(*command)
    assert status == 0
    assert printed.endswith(run("verify", "a.zarr")[1])


@pytest.mark.parametrize("with_a_table", [False, True])
def test_methods_compare_as_their_archives_do(basin, tmp_path, sites_read, with_a_table):
    job, methods, others = basin.job(validation="drop10"), ["ols", "climatology"], []
    options = {"by": "site", "sites": ["beta", "gamma"], "years": range(2000, 2015)}
    if with_a_table:
        gpuens.export(basin.run(method="ols"), tmp_path / "theirs.csv", "rodeo")
        record = basin.tables["seasonal"]
        record.assign(volume_kaf=1.2 * record.volume_kaf).to_csv(tmp_path / "o.csv", index=False)
        others, options["observed"] = [tmp_path / "theirs.csv"], tmp_path / "o.csv"
    result = gpuens.compare(others, job=job, methods=methods, output=tmp_path, **options)
    assert sites_read == (options["sites"] if with_a_table else [])
    archives = [tmp_path / f"{method}.zarr" for method in methods]
    xr.testing.assert_identical(result, gpuens.compare([*archives, *others], **options))


def test_all_methods_are_checked_before_the_first_one_runs(tmp_path):
    with pytest.raises(gpuens.InputError, match="no method 'olz'"):
        gpuens.compare(job=AMERICAN_FORK_JOB, methods=["ols", "olz"], output=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_schedulers_workers_score_their_own_members(basin, tmp_path, sites_read):
    from distributed import LocalCluster

    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", **quiet) as cluster:
        options = {"scheduler": cluster.scheduler_address, "year_block": 16}
        _, scores = hindcast_and_verify(basin.job(), output=tmp_path / "a.zarr", **options)
    # With the scheduler gone, nothing could be read.
    xr.testing.assert_identical(scores(), gpuens.verify(tmp_path / "a.zarr"))


@pytest.mark.slow
def test_scores_made_on_a_gpus_worker_match_the_cpus(gpu, basin, tmp_path):
    job = basin.job(validation="drop10")
    found = gpu.run(scores_while_running, job, tmp_path / "gpu.zarr", backend="cuda")
    assert gpu.work.launches
    xr.testing.assert_identical(found, gpuens.verify(tmp_path / "gpu.zarr"))
    expected = scores_while_running(job, tmp_path / "cpu.zarr", backend="numpy")
    xr.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
