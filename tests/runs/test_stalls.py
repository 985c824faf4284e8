"""Runs in which no task can progress. The slow tests use real Dask clusters, on loopback."""

import math
import signal
import time
from types import SimpleNamespace

import dask.config
import dask_jobqueue  # noqa: F401 (it sets its defaults)
import pytest
from distributed import LocalCluster, get_worker
from distributed.core import Status

import gpuens
from benchmarks.processes import manifests, wait_for
from gpuens.runs import cluster as clusters
from gpuens.runs import pools, stalls
from gpuens.runs.stalls import NoWorkersError, Stall, StallTimer

PAUSED = Stall("All are paused", "Give them memory.", 60, 5)
QUEUED = Stall("All are queued", "Wait.", math.inf, 30)


@pytest.fixture
def note_at(monkeypatch):
    def note(timer, stall, second):
        monkeypatch.setattr(stalls, "time", SimpleNamespace(monotonic=lambda: second))
        timer.note(stall)

    return note


def test_a_stall_is_said_once_and_ends_the_run_unless_a_task_progresses(note_at, caplog):
    timer = StallTimer()
    for second, lines in ((0, 0), (4, 0), (5, 1), (59, 1)):
        note_at(timer, PAUSED, second)
        assert caplog.text.count("All are paused. Waiting for up to 60 s. Give them") == lines
    timer.restart()
    note_at(timer, PAUSED, 100)
    with pytest.raises(NoWorkersError, match="paused, and no task has run for 60 s. Give them"):
        note_at(timer, PAUSED, 160)


def test_time_in_a_queue_does_not_count(note_at, monkeypatch):
    monkeypatch.setenv(stalls.WAIT_VARIABLE, "10")
    timer = StallTimer()
    for stall, second in ((PAUSED, 0), (QUEUED, 5), (QUEUED, 9000), (PAUSED, 9001), (PAUSED, 9010)):
        note_at(timer, stall, second)
    with pytest.raises(NoWorkersError):
        note_at(timer, PAUSED, 9011)


@pytest.mark.parametrize("text", ["soon", "0", "nan"])
def test_a_bad_limit_is_refused(monkeypatch, text):
    monkeypatch.setenv(stalls.WAIT_VARIABLE, text)
    with pytest.raises(gpuens.InputError, match="must be a number of seconds"):
        StallTimer()


@pytest.mark.slow
def test_workers_that_are_absent_paused_or_lost_end_the_run(harness, monkeypatch):
    def assert_ends(message, **options):
        with pytest.raises(gpuens.RunError, match=message):
            harness.run_here(scheduler=harness.address, **options)

    scheduler = harness.scheduler()
    monkeypatch.setenv(stalls.WAIT_VARIABLE, "1")
    assert_ends(r"has had no workers, .* Start some with 'dask worker'")

    paused = harness.worker("--no-nanny", "--memory-limit", "20MB")
    wait_for(lambda: "Pausing worker" in harness.output(paused))
    wait_for(lambda: "Registered to" in harness.output(paused))
    assert_ends(r"paused at its memory limit \(1 worker, .* of 19.1 MB\).*--memory-limit")
    paused.kill()

    worker = harness.worker("--no-nanny")
    wait_for(lambda: "Registered to" in harness.output(worker))
    harness.inject("stall")
    assert_ends("has lost all its workers", progress=lambda done, _: done == 3 and worker.kill())
    assert len(manifests(harness.archive)) == 3

    monkeypatch.setattr(pools, "ANSWER_SECONDS", 1)
    monkeypatch.setattr("gpuens.runs.dask_clients.CONNECT_SECONDS", 2)
    with clusters.Cluster(None, harness.address) as cluster:
        cluster.prepare(1)
        scheduler.send_signal(signal.SIGSTOP)
        with pytest.raises(gpuens.RunError, match="scheduler has stopped answering"):
            list(cluster.run(abs, [1]))
    harness.assert_a_rerun_finishes_it()


@pytest.mark.slow
def test_a_paused_worker_may_finish_a_slow_task_and_then_loses_its_others(monkeypatch):
    def pausing(item):
        if (worker := get_worker()).name == 0:
            wait_for(lambda: len(worker.state.tasks) > 1)  # a paused worker is given no more
            worker.loop.add_callback(setattr, worker, "status", Status.paused)
            time.sleep(4)
        return worker.name

    monkeypatch.setenv(stalls.WAIT_VARIABLE, "2.5")
    monkeypatch.setattr(pools, "STRANDED_SECONDS", 1)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, processes=False, memory_limit=0, **options
        ) as local,
        clusters.Cluster(None, local.scheduler_address) as cluster,
    ):
        local.scheduler.periodic_callbacks["stealing"].stop()
        cluster.prepare(4)
        results = cluster.run(pausing, range(4))
        assert next(results) == 0
        assert cluster.pool.client.processing()[local.workers[0].address]
        local.scale(2)
        assert list(results) == [1, 1, 1]


@pytest.mark.slow
def test_local_processes_that_never_start_end_the_run(monkeypatch):
    monkeypatch.setenv(stalls.WAIT_VARIABLE, "1")
    monkeypatch.setattr(LocalCluster, "scale", lambda *_: None)
    with clusters.Cluster(1, None, hold_the_gil=True) as cluster:
        cluster.prepare(1)
        with pytest.raises(gpuens.RunError, match="The worker processes have not started"):
            list(cluster.run(abs, [1]))


@pytest.mark.slow
def test_slurms_queue_is_waited_for_and_jobs_that_bring_no_worker_are_not(
    tmp_path, monkeypatch, caplog
):
    """The job is in the queue until the run has said so, and then is gone."""
    (queue := tmp_path / "queue").write_text("6 Resources\n7 Priority\n")
    for name, line in {"sbatch": "echo 7", "scancel": "true", "squeue": f"cat {queue}"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setenv(stalls.WAIT_VARIABLE, "2")
    monkeypatch.setattr(stalls, "SLOW_NOTICE_SECONDS", 4)
    monkeypatch.setattr(pools, "QUEUE_LOOK_SECONDS", 0)
    monkeypatch.setattr(stalls.log, "filters", [lambda _: queue.write_text("") or True])
    settings = {"cores": 1, "memory": "1GB", "scheduler-options": {"host": "127.0.0.1"}}
    settings["shared-temp-directory"] = str(tmp_path)
    with (
        dask.config.set({f"jobqueue.slurm.{key}": value for key, value in settings.items()}),
        clusters.Cluster(1, "slurm") as cluster,
    ):
        cluster.prepare(1)
        with pytest.raises(gpuens.RunError, match="No Slurm job is waiting .* the jobs' logs"):
            list(cluster.run(abs, [1]))
    assert "The Slurm jobs have yet to start (reason: Priority). Waiting. " in caplog.text
