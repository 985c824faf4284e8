import pytest

import gpuens
from gpuens import InputError
from gpuens.runs import runner
from gpuens.runs.runner import ExecutionOptions, job_and_method
from tests.basins import AMERICAN_FORK_JOB, with_region
from tests.runs.grids import slow_except


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "gpu"}, "gpu"),
        ({"workers": 0}, "workers must be a whole number"),
        ({"year_block": 2.5}, "year block must be a whole number"),
        ({"workers": 2, "scheduler": "an address", "output": "out.zarr"}, "not both"),
        ({"scheduler": "slurm"}, "need an output"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        ExecutionOptions(**options)


def test_progress_is_reported_at_the_start_and_after_each_task():
    calls = []
    gpuens.hindcast(AMERICAN_FORK_JOB, year_block=9, progress=lambda *call: calls.append(call))
    assert calls == [(0, 3), (1, 3), (2, 3), (3, 3)]


def test_workers_that_cannot_be_used_are_not_ignored_in_silence(caplog):
    gpuens.hindcast(AMERICAN_FORK_JOB, method=lambda x, y, at, random: y, workers=2)
    assert "Using one worker" in caplog.text


def test_members_too_large_for_memory_need_an_output(monkeypatch):
    size = 4 * 26 * 10 * 4  # issue dates, years, members, bytes
    monkeypatch.setattr(runner, "MAX_IN_MEMORY_BYTES", size)
    assert gpuens.hindcast(AMERICAN_FORK_JOB, members=10).volume.nbytes == size
    with pytest.raises(InputError, match="Give an output folder"):
        gpuens.hindcast(AMERICAN_FORK_JOB, members=11)


@pytest.mark.parametrize(
    ("method", "role", "is_kept", "notes"),
    [
        ("blend", "seasonal", True, []),
        ("ols", "monthly", True, ["takes only the flow to date from [region]"]),
        ("ols", "seasonal", False, ["no use of [region], which has no 'monthly'"]),
        ("zscore", "monthly", False, ["makes no use of [region]. It is not read"]),
        ("climatology", "monthly", False, ["makes no use of [region]. It is not read"]),
    ],
)
def test_a_method_says_what_it_leaves_of_a_region(caplog, method, role, is_kept, notes):
    caplog.set_level("INFO", "gpuens")
    files = {"sites": "sites.csv", role: "flow.csv"}
    job, _ = job_and_method({"data": files, "region": files}, method, {}, {})
    assert (job.region is not None) == is_kept
    assert all(part in said for part, said in zip(notes, caplog.messages, strict=True))


@pytest.mark.parametrize("method", slow_except(["blend", "ols", "zscore"], "blend"))
def test_check_lists_the_predictors_that_the_method_is_given(basin, method):
    job = with_region(basin).job(method=method, years=[2020, 2020])
    names = gpuens.check(job).predictor.values.tolist()
    assert names == gpuens.hindcast(job).predictor.values.tolist()
    assert ("region_flow" in names) == (method != "zscore")
    assert ("gauged_october" in names) == (method == "blend")
