"""A scheduler and its workers as separate processes."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, Security

import gpuens
from benchmarks.processes import LOOPBACK, stored_files, wait_for
from gpuens.products.demo.synthetic import write_synthetic
from gpuens.runs import cluster as clusters
from gpuens.runs.tasks import Plan
from tests.basins import AMERICAN_FORK_JOB

OLD_VERSION = "import gpuens; gpuens.__version__ = '0.0.1'"


def test_tls_runs_the_job_and_admits_no_stranger(trial):
    keys, stranger = Security.temporary(), dict(trial.environment)
    (trial.folder / "cert.pem").write_text(keys.tls_ca_file)
    (trial.folder / "key.pem").write_text(keys.tls_client_key)
    trial.environment["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    trial.environment["DASK_DISTRIBUTED__COMM__TLS__CA_FILE"] = "cert.pem"
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        for part in ("cert", "key"):
            trial.environment[f"DASK_DISTRIBUTED__COMM__TLS__{role}__{part.upper()}"] = (
                f"{part}.pem"
            )
    trial.scheduler("tls")
    trial.worker("--protocol", "tls")
    assert trial.address.startswith("tls://127.0.0.1:")
    run = trial.hindcast("--scheduler", trial.address)
    assert run.wait(120) == 0, trial.output(run)
    assert stored_files(trial.archive) == trial.expected

    trial.environment = stranger
    run = trial.hindcast("--scheduler", trial.address)
    assert run.wait(120) == 2
    assert "No Dask scheduler answers" in trial.output(run)


def test_workers_of_different_back_ends_share_a_run(trial):
    trial.scheduler()
    trial.worker("--no-nanny")
    trial.worker("--no-nanny", "--preload", "import sys; sys.modules['_gpuens_cpu'] = None")
    with Client(trial.address) as client:
        client.wait_for_workers(2, timeout=120)
    mixed = gpuens.hindcast(AMERICAN_FORK_JOB, trial.archive, scheduler=trial.address, year_block=1)
    assert [name.split()[0] for name in mixed.attrs["backend"].split(", ")] == ["cpu", "numpy"]
    np.testing.assert_allclose(mixed.volume, gpuens.hindcast(AMERICAN_FORK_JOB).volume, rtol=1e-6)


def test_a_worker_of_another_version_is_refused_early_or_late(trial):
    trial.scheduler()
    late = trial.hindcast("--scheduler", trial.address)
    wait_for((trial.archive / "volume").exists)
    trial.worker("--no-nanny", "--preload", OLD_VERSION)
    assert late.wait(120) == 2
    assert f"has gpuens 0.0.1, and this run needs {gpuens.__version__}" in trial.output(late)
    assert (xr.open_zarr(trial.archive).status == -1).all()
    with pytest.raises(gpuens.InputError, match=r"tcp://127\.0\.0\.1:\d+ has gpuens 0\.0\.1"):
        trial.run_here(trial.folder / "early.zarr", scheduler=trial.address)
    assert not (trial.folder / "early.zarr").exists()


def test_the_scheduler_holds_few_tasks_and_each_only_its_own_inputs(tmp_path, monkeypatch):
    job, tasks, held = (
        write_synthetic(tmp_path / "made_up", sites=400, stations=400, years=12),
        [],
        [],
    )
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


@pytest.mark.parametrize(("has_dask_cuda", "workers"), [(True, 3), (False, 1)])
def test_each_gpu_gets_a_worker(monkeypatch, caplog, has_dask_cuda, workers):
    asked = {}

    def stand_in(device_memory_limit, preload_argv, n_workers, **options):
        asked.update(options, n_workers=n_workers)
        return LocalCluster(n_workers=0, **options)

    monkeypatch.setitem(sys.modules, "dask_cuda", SimpleNamespace(LocalCUDACluster=stand_in))
    monkeypatch.setattr(clusters, "find_spec", lambda name: has_dask_cuda)
    cluster = clusters.Cluster(None, None)
    cluster.configure_for(SimpleNamespace(gpus=3, tasks_at_once=4))
    assert cluster.expected_workers(100) == workers
    assert ("pip install dask-cuda" in caplog.text) != has_dask_cuda
    if has_dask_cuda:
        with cluster:
            cluster.prepare(100)
        assert (asked["n_workers"], asked["threads_per_worker"], asked["host"]) == (
            3,
            4,
            "127.0.0.1",
        )


SBATCH = """#!/bin/bash
# Starts the job at once on this machine, unless it names the partition "closed".
script=$(if [ "$1" = --test-only ]; then cat; else cat "$1"; fi)
if grep -q "p closed" <<<"$script"; then echo "sbatch: error: invalid partition" >&2; exit 1; fi
if [ "$1" != --test-only ]; then setsid bash -c "$script" &>/dev/null & echo "Submitted job $!"; fi
"""


def test_slurm_gets_the_shipped_settings_and_its_refusal_is_passed_on(trial):
    for name, text in {"sbatch": SBATCH, "scancel": '#!/bin/bash\nkill -9 -- "-$1"'}.items():
        (trial.folder / name).write_text(text)
        (trial.folder / name).chmod(0o755)
    trial.environment |= {
        "PATH": f"{trial.folder}:{trial.environment['PATH']}",
        "DASK_JOBQUEUE__SLURM__SCHEDULER_OPTIONS": "{'host': '127.0.0.1'}",
        "DASK_JOBQUEUE__SLURM__WORKER_EXTRA_ARGS": repr(list(LOOPBACK)),
        "DASK_JOBQUEUE__SLURM__QUEUE": "closed",
    }
    refused = trial.hindcast("--scheduler", "slurm")
    assert (refused.wait(120), trial.archive.exists()) == (2, False)
    assert trial.output(refused).endswith("settings: sbatch: error: invalid partition\n")
    del trial.environment["DASK_JOBQUEUE__SLURM__QUEUE"]
    run = trial.hindcast("--scheduler", "slurm", "--workers", 1)
    assert run.wait(120) == 0, trial.output(run)
    assert stored_files(trial.archive) == trial.expected
    assert not list(trial.folder.glob(".gpuens-keys*"))
