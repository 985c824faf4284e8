"""Real processes are killed. Each archive must end as the undisturbed one, byte for byte."""

import os
import re
import signal

import pytest

import gpuens
from benchmarks.processes import receipts, stored_files
from benchmarks.soak import soak


@pytest.mark.parametrize("trouble", ["die mid-task", "die mid-write"])
def test_a_killed_worker_costs_only_its_task(trial, trouble):
    run = trial.stalled_hindcast("--workers", 1)
    before = receipts(trial.archive)
    trial.cue(trouble)
    trial.carry_on()
    assert run.wait(120) == 0, trial.output(run)
    assert not (trial.folder / trouble).exists()
    assert len(set(gpuens.status(trial.archive).worker.values)) == 2
    assert before.items() < receipts(trial.archive).items()
    assert stored_files(trial.archive) == trial.expected


def test_a_killed_clients_lock_does_not_hold_up_the_rerun(trial, caplog):
    run = trial.stalled_hindcast("--workers", 1)
    assert gpuens.status(trial.archive).state == "running"
    run.kill()
    run.wait()
    assert gpuens.status(trial.archive).state == "stopped"
    with caplog.at_level("INFO"):
        trial.assert_a_rerun_finishes_it()
    assert "Waiting" not in caplog.text
    assert gpuens.status(trial.archive).outcome.values.tolist() == ["killed", "finished"]


@pytest.mark.parametrize(
    ("send", "number"),
    [(os.kill, signal.SIGTERM), (os.killpg, signal.SIGTERM), (os.killpg, signal.SIGINT)],
)
def test_a_signal_ends_the_run_without_waiting_for_its_task(trial, send, number):
    run = trial.stalled_hindcast("--workers", 1)
    send(run.pid, number)
    assert run.wait(60) == 1
    *logged, last = trial.output(run).splitlines()
    assert last == f"error: stopped by {number.name}."
    assert logged[-1].endswith("Finished tasks are kept: the same command resumes.")
    assert all(re.match(r"20\d\d-\d\d-\d\dT\d\d:\d\d:\d\d[+-]\d{4} [ -~]+$", x) for x in logged)
    trial.assert_a_rerun_finishes_it()


def test_a_killed_scheduler_ends_the_run(trial):
    scheduler, worker = trial.scheduler(), trial.worker("--no-nanny")
    run = trial.stalled_hindcast("--scheduler", trial.address)
    scheduler.kill()
    assert run.wait(120) == 1
    assert "the same command resumes" in trial.output(run)
    assert trial.output(run).endswith("error: The Dask scheduler has stopped answering.\n")
    assert "Traceback" not in trial.output(run)
    worker.kill()
    trial.assert_a_rerun_finishes_it()


def test_a_second_run_is_refused_and_the_first_finishes(trial):
    first = trial.stalled_hindcast("--workers", 1)
    for overwrite in (False, True):
        with pytest.raises(gpuens.InputError, match=rf"another run \(process {first.pid} on "):
            trial.run_here(overwrite=overwrite)
    trial.carry_on()
    assert first.wait(120) == 0
    assert stored_files(trial.archive) == trial.expected


def test_a_dead_runs_worker_cannot_write_into_its_successor(trial):
    trial.scheduler()
    worker = trial.worker("--no-nanny")
    run = trial.stalled_hindcast("--scheduler", trial.address)
    run.kill()
    run.wait()
    trial.run_here(method="ols", overwrite=True)
    successor = stored_files(trial.archive), receipts(trial.archive)
    trial.carry_on()
    probe = trial.gpuens("verify", trial.archive, "--scheduler", trial.address)
    assert probe.wait(120) == 0, trial.output(worker)  # its one thread has left the stalled task
    assert (stored_files(trial.archive), receipts(trial.archive)) == successor


def test_a_task_that_kills_every_worker_ends_the_run(trial):
    trial.environment["DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES"] = "0"
    trial.run_here()
    (trial.archive / "receipts/0-4.json").unlink()
    trial.cue("always die")
    run = trial.hindcast("--workers", 1)
    assert run.wait(120) == 1
    assert "Workers died every time that they ran 1 task" in trial.output(run)
    (trial.folder / "always die").unlink()
    trial.assert_a_rerun_finishes_it()


def test_a_short_soak(tmp_path):
    summary = soak(tmp_path, kills=5, seed=3, sites=150)
    assert "(client 1, scheduler 1, worker 1, worker mid-write 2)" in summary
