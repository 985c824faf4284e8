import pytest

import gpuens
from gpuens import InputError
from gpuens.runs import runner
from gpuens.runs.runner import ExecutionOptions
from tests.basins import AMERICAN_FORK_JOB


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


def test_members_too_large_for_memory_need_an_output(monkeypatch):
    size = 4 * 26 * 10 * 4  # issue dates, years, members, bytes
    monkeypatch.setattr(runner, "MAX_IN_MEMORY_BYTES", size)
    assert gpuens.hindcast(AMERICAN_FORK_JOB, members=10).volume.nbytes == size
    with pytest.raises(InputError, match="Give an output folder"):
        gpuens.hindcast(AMERICAN_FORK_JOB, members=11)
