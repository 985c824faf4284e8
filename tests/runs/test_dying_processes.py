"""Real processes are killed. Each archive must end as the undisturbed one, byte for byte."""

import os
import re
import signal

import pytest

import gpuens
from benchmarks.processes import manifests, stored_files
from benchmarks.soak import soak

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("fault", ["die mid-task", "die mid-write"])
def test_a_killed_worker_costs_only_its_task(harness, fault):
    run = harness.stalled_hindcast("--workers", 1)
    before = manifests(harness.archive)
    harness.inject(fault)
    harness.unstall()
    assert run.wait(120) == 0, harness.output(run)
    assert not (harness.folder / fault).exists()
    assert len(set(gpuens.status(harness.archive).worker.values)) == 2
    assert before.items() < manifests(harness.archive).items()
    assert stored_files(harness.archive) == harness.expected


def test_a_killed_clients_lock_does_not_hold_up_the_rerun(harness, caplog):
    run = harness.stalled_hindcast("--workers", 1)
    assert gpuens.status(harness.archive).state == "running"
    run.kill()
    run.wait()
    assert gpuens.status(harness.archive).state == "stopped"
    with caplog.at_level("INFO"):
        harness.assert_a_rerun_finishes_it()
    assert "Waiting" not in caplog.text
    assert gpuens.status(harness.archive).outcome.values.tolist() == ["killed", "finished"]


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.kill, signal.SIGTERM), (os.killpg, signal.SIGTERM), (os.killpg, signal.SIGINT)],
)
def test_a_signal_ends_the_run_without_waiting_for_its_task(harness, send, number):
    run = harness.stalled_hindcast("--workers", 1)
    send(run.pid, number)
    assert run.wait(60) == 1
    *logged, last = harness.output(run).splitlines()
    assert last == f"error: stopped by {number.name}."
    assert logged[-1].endswith("Finished tasks are kept: the same command resumes.")
    assert all(re.match(r"20\d\d-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d{4} [ -~]+$", x) for x in logged)
    harness.assert_a_rerun_finishes_it()


def test_a_killed_scheduler_ends_the_run(harness):
    scheduler, worker = harness.scheduler(), harness.worker("--no-nanny")
    run = harness.stalled_hindcast("--scheduler", harness.address)
    scheduler.kill()
    assert run.wait(120) == 1
    assert "the same command resumes" in harness.output(run)
    assert harness.output(run).endswith("error: The Dask scheduler has stopped answering.\n")
    assert "Traceback" not in harness.output(run)
    worker.kill()
    harness.assert_a_rerun_finishes_it()


def test_a_second_run_is_refused_and_the_first_finishes(harness):
    first = harness.stalled_hindcast("--workers", 1)
    for overwrite in (False, True):
        with pytest.raises(gpuens.InputError, match=rf"another run \(process {first.pid} on "):
            harness.run_here(overwrite=overwrite)
    harness.unstall()
    assert first.wait(120) == 0
    assert stored_files(harness.archive) == harness.expected


def test_a_dead_runs_worker_cannot_write_into_its_successor(harness):
    harness.scheduler()
    worker = harness.worker("--no-nanny")
    run = harness.stalled_hindcast("--scheduler", harness.address)
    run.kill()
    run.wait()
    harness.run_here(method="ols", overwrite=True)
    successor = stored_files(harness.archive), manifests(harness.archive)
    harness.unstall()
    probe = harness.gpuens("verify", harness.archive, "--scheduler", harness.address)
    assert probe.wait(120) == 0, harness.output(worker)  # its one thread has left the stalled task
    assert (stored_files(harness.archive), manifests(harness.archive)) == successor


def test_a_task_that_kills_every_worker_ends_the_run(harness):
    harness.environment["DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES"] = "0"
    harness.run_here()
    (harness.archive / "receipts/0-4.json").unlink()
    harness.inject("always die")
    run = harness.hindcast("--workers", 1)
    assert run.wait(120) == 1
    assert "Workers died every time that they ran 1 task" in harness.output(run)
    (harness.folder / "always die").unlink()
    harness.assert_a_rerun_finishes_it()


def test_a_short_soak(tmp_path):
    summary = soak(tmp_path, kills=5, seed=3, sites=150)
    assert "(client 1, scheduler 1, worker 1, worker mid-write 2)" in summary
