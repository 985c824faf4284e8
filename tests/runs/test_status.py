import pytest

import gpuens
from tests.basins import AMERICAN_FORK_JOB


def test_a_run_is_followed_from_its_start_to_the_loss_of_a_manifest(tmp_path, in_process):
    archive, reports = tmp_path / "out.zarr", []

    def interrupt(done, total):
        if done == 1:
            reports.append(gpuens.status(archive))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gpuens.hindcast(AMERICAN_FORK_JOB, archive, year_block=9, progress=interrupt)
    reports.append(gpuens.status(archive))
    gpuens.hindcast(AMERICAN_FORK_JOB, archive)
    reports.append(gpuens.status(archive))
    (archive / "receipts/0-9.json").unlink()
    reports.append(gpuens.status(archive))

    running, stopped, finished, damaged = reports
    assert [report.state for report in reports] == ["running", "stopped", "finished", "damaged"]
    assert running.seconds_left > 0
    assert stopped.done.to_series().to_dict() == {"0-0": True, "0-9": False, "0-18": False}
    assert finished.done_in_run.values.tolist() == [1, 2, 2]
    assert finished.outcome.values.tolist() == ["interrupted", "finished"]
    assert damaged.fault.to_series().to_dict() == {"receipts/0-9.json": "missing"}
