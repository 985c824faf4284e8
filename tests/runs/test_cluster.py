"""Where tasks run. The slow tests start a scheduler and its workers, on loopback."""

import os
import signal
import threading
import time
from contextlib import nullcontext

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, Security
from threadpoolctl import threadpool_info

import gpuens
from benchmarks.processes import LOOPBACK, manifests, stored_files, wait_for
from gpuens.products.demo.synthetic import write_synthetic
from gpuens.runs import cluster as clusters
from gpuens.runs import dask_clients
from gpuens.runs import tasks as task_module
from gpuens.runs.tasks import Plan
from gpuens.runs.turns import worker_number
from tests.basins import AMERICAN_FORK_JOB

OLD_VERSION = "import gpuens; gpuens.__version__ = '0.0.1'"


@pytest.mark.parametrize(
    ("workers", "scheduler", "cores", "tasks", "expected"),
    [
        (None, None, 8, 3, 0),
        (None, None, 8, 4, 8),
        (None, None, 64, 99, 8),
        (None, None, 64, 100, 64),
        (None, None, 1, 100, 0),
        (2, None, 8, 1, 2),
        (0, None, 8, 100, 0),
        (None, "slurm", 8, 100, 1),
        (5, "slurm", 8, 100, 5),
    ],
)
def test_workers_start_if_asked_for_or_worth_it(
    monkeypatch, workers, scheduler, cores, tasks, expected
):
    monkeypatch.setattr(clusters, "available_cores", lambda: cores)
    assert clusters.Cluster(workers, scheduler).expected_workers(tasks) == expected


def test_without_workers_tasks_run_in_this_process():
    with clusters.Cluster(0, None) as cluster:
        cluster.prepare(100)
        assert list(cluster.run(abs, [-1, -2])) == [1, 2]
        assert cluster.pool is None


def test_workers_are_threads_that_run_that_many_tasks_at_once():
    together, before = threading.Barrier(3, timeout=60), threadpool_info()

    def meet(_):
        together.wait()
        assert {
            each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"
        } == {1}
        return worker_number()

    with clusters.Cluster(3, None) as cluster:
        cluster.prepare(9)
        assert len(set(cluster.run(meet, range(9)))) == 3
    assert threadpool_info() == before


@pytest.mark.parametrize(
    ("workers", "options", "processes_and_threads"),
    [
        (4, {}, []),
        (8, {}, [(2, 4)]),
        (10, {}, [(3, 4)]),
        (64, {}, [(16, 4)]),
        (64, {"share_memory": True}, []),
        (2, {"hold_the_gil": True}, [(2, 1)]),
        (2, {"hold_the_gil": True, "share_memory": True}, []),
    ],
)
def test_processes_are_for_many_workers_and_for_python_methods(
    monkeypatch, workers, options, processes_and_threads
):
    started = []
    monkeypatch.setattr(dask_clients, "local_client", lambda *a: nullcontext(started.append(a)))
    with clusters.Cluster(workers, None, **options) as cluster:
        cluster.prepare(1000)
    assert started == processes_and_threads


@pytest.mark.slow
def test_processes_with_spare_threads_run_no_more_tasks_than_were_asked_for(monkeypatch):
    def spell(_):
        started = time.time()
        time.sleep(0.1)
        return os.getpid(), started, time.time()

    monkeypatch.setattr(clusters, "MAX_THREADS", 2)
    monkeypatch.setattr(clusters, "THREADS_PER_PROCESS", 2)
    with clusters.Cluster(3, None) as cluster:
        cluster.prepare(20)
        cluster.pool.client.wait_for_workers(2, timeout=120)
        spells = list(cluster.run(spell, range(20)))
    assert len({process for process, _, _ in spells} - {os.getpid()}) == 2
    assert max(sum(start <= at < end for _, start, end in spells) for _, at, _ in spells) <= 3


def test_an_interrupted_run_leaves_its_threads_behind_and_they_write_nothing(tmp_path, monkeypatch):
    archive, compute_files = tmp_path / "out.zarr", task_module.compute_files
    stalled, go_on, threads = threading.Event(), threading.Event(), []

    def stalling(task):
        if task.block.years.start == 2:
            threads.append(threading.current_thread())
            stalled.set()
            go_on.wait(60)
        return compute_files(task)

    def interrupt(done, total):
        if done and stalled.wait(60):
            raise KeyboardInterrupt

    monkeypatch.setattr(task_module, "compute_files", stalling)
    with pytest.raises(KeyboardInterrupt):
        gpuens.hindcast(AMERICAN_FORK_JOB, archive, workers=2, year_block=2, progress=interrupt)
    assert threads[0].is_alive()
    assert gpuens.status(archive).outcome.values.tolist() == ["interrupted"]
    before = stored_files(archive), manifests(archive)
    go_on.set()
    threads[0].join()
    assert (stored_files(archive), manifests(archive)) == before


STALLING_COMMAND = """
import pathlib, time
from gpuens.cli.main import main
from gpuens.runs import tasks

def stalling(task, compute_files=tasks.compute_files):
    if task.block.years.start >= 8:
        pathlib.Path("stalled").touch()
        time.sleep(600)
    return compute_files(task)

tasks.compute_files = stalling
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 1), (signal.SIGKILL, -9)])
def test_a_signal_ends_a_run_on_threads_at_once_and_it_resumes(harness, number, status):
    job = AMERICAN_FORK_JOB, "-o", harness.archive, "--year-block", 2, "--workers", 2
    run = harness.start("-c", STALLING_COMMAND, "hindcast", *job)
    wait_for((harness.folder / "stalled").exists)
    run.send_signal(number)
    assert run.wait(60) == status, harness.output(run)
    kept = manifests(harness.archive)
    assert kept
    harness.run_here(method=None)
    assert kept.items() < manifests(harness.archive).items()
    undisturbed = harness.run_here(harness.folder / "calm.zarr", method=None)
    assert stored_files(harness.archive) == stored_files(undisturbed)


@pytest.mark.slow
def test_tls_runs_the_job_and_admits_no_client_without_keys(harness):
    keys, without_keys = Security.temporary(), dict(harness.environment)
    (harness.folder / "cert.pem").write_text(keys.tls_ca_file)
    (harness.folder / "key.pem").write_text(keys.tls_client_key)
    harness.environment["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    harness.environment["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"] = "cert.pem"
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        for part in ("cert", "key"):
            harness.environment[f"DASK_DISTRIBUTED__COMM__TLS__{role}__{part.upper()}"] = (
                f"{part}.pem"
            )
    harness.scheduler("tls")
    harness.worker("--protocol", "tls")
    assert harness.address.startswith("tls://127.0.0.1:")
    run = harness.hindcast("--scheduler", harness.address)
    assert run.wait(120) == 0, harness.output(run)
    assert stored_files(harness.archive) == harness.expected

    harness.environment = without_keys
    run = harness.hindcast("--scheduler", harness.address)
    assert run.wait(120) == 2
    assert "No Dask scheduler answers" in harness.output(run)


@pytest.mark.slow
def test_workers_of_different_back_ends_share_a_run(harness):
    harness.scheduler()
    harness.worker("--no-nanny")
    harness.worker("--no-nanny", "--preload", "import sys; sys.modules['_gpuens_cpu'] = None")
    with Client(harness.address) as client:
        client.wait_for_workers(2, timeout=120)
    mixed = gpuens.hindcast(
        AMERICAN_FORK_JOB, harness.archive, scheduler=harness.address, year_block=1
    )
    assert [name.split()[0] for name in mixed.attrs["backend"].split(", ")] == ["cpu", "numpy"]
    np.testing.assert_allclose(mixed.volume, gpuens.hindcast(AMERICAN_FORK_JOB).volume, rtol=1e-6)


@pytest.mark.slow
def test_a_worker_of_another_version_is_refused_early_or_late(harness):
    harness.scheduler()
    late = harness.hindcast("--scheduler", harness.address)
    wait_for((harness.archive / "volume").exists)
    harness.worker("--no-nanny", "--preload", OLD_VERSION)
    assert late.wait(120) == 2
    assert f"has gpuens 0.0.1, and this run needs {gpuens.__version__}" in harness.output(late)
    assert (xr.open_zarr(harness.archive).status == -1).all()
    with pytest.raises(gpuens.InputError, match=r"tcp://127\.0\.0\.1:\d+ has gpuens 0\.0\.1"):
        harness.run_here(harness.folder / "early.zarr", scheduler=harness.address)
    assert not (harness.folder / "early.zarr").exists()


@pytest.mark.slow
def test_the_scheduler_holds_few_tasks_and_each_only_its_own_inputs(tmp_path, monkeypatch):
    job = write_synthetic(tmp_path / "made_up", sites=400, stations=400, years=12)
    tasks, held = [], []
    make_task = Plan.task
    monkeypatch.setattr(Plan, "task", lambda *a: tasks.append(make_task(*a)) or tasks[-1])
    monkeypatch.setattr("gpuens.archive.tiling.TASK_BYTES", 1 << 16)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **options) as cluster:
        gpuens.hindcast(
            job,
            tmp_path / "out.zarr",
            method="climatology",
            members=30,
            scheduler=cluster.scheduler_address,
            progress=lambda *_: held.append(len(cluster.scheduler.tasks)),
        )
    assert len(tasks) > 30
    assert max(held[1:]) <= 10
    for inputs in (task.work.args[0] for task in tasks):
        assert set(inputs.site_station.ravel()) - {-1} == set(range(len(inputs.stations)))
        assert len(inputs.sites) == len(inputs.outcome) < 40


SBATCH = """#!/bin/bash
# Starts the job at once on this machine, unless it names the partition "closed".
script=$(if [ "$1" = --test-only ]; then cat; else cat "$1"; fi)
if grep -q "p closed" <<<"$script"; then echo "sbatch: error: invalid partition" >&2; exit 1; fi
if [ "$1" != --test-only ]; then setsid bash -c "$script" &>/dev/null & echo "Submitted job $!"; fi
"""


@pytest.mark.slow
def test_slurm_gets_the_shipped_settings_and_its_refusal_is_passed_on(harness):
    for name, text in {"sbatch": SBATCH, "scancel": '#!/bin/bash\nkill -9 -- "-$1"'}.items():
        (harness.folder / name).write_text(text)
        (harness.folder / name).chmod(0o755)
    harness.environment |= {
        "PATH": f"{harness.folder}:{harness.environment['PATH']}",
        "DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": "{'host': '127.0.0.1'}",
        "DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS": repr(list(LOOPBACK)),
        "DASK_JOBQUEUE__SLURM__QUEUE": "closed",
    }
    refused = harness.hindcast("--scheduler", "slurm")
    assert (refused.wait(120), harness.archive.exists()) == (2, False)
    assert harness.output(refused).endswith("settings: sbatch: error: invalid partition\n")
    del harness.environment["DASK_JOBQUEUE__SLURM__QUEUE"]
    run = harness.hindcast("--scheduler", "slurm", "--workers", 1)
    assert run.wait(120) == 0, harness.output(run)
    assert stored_files(harness.archive) == harness.expected
    assert not list(harness.folder.glob(".gpuens-keys*"))
