"""A GPU fails, and the run goes on without it. No site is blamed."""

import json
import sys
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client

import gpuens
from benchmarks.processes import manifests
from gpuens.backends import select
from gpuens.runs import dask_clients, gpus, runner, stalls
from gpuens.runs.pools import WorkerDiedError
from tests.basins import AMERICAN_FORK_JOB
from tests.runs import failing_gpu
from tests.runs.failing_gpu import FAULT, FAULTS

SMALL = {"members": 50, "year_block": 4}


def assert_whole_with_faults(archive, count, cause=FAULT):
    expected = gpuens.hindcast(AMERICAN_FORK_JOB, backend="cpu", **SMALL)
    np.testing.assert_allclose(archive.volume, expected.volume, rtol=1e-6)
    assert archive.failed_sites == "{}"
    assert [cause in each for each in json.loads(archive.gpu_faults).values()] == [True] * count


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.slow
def test_under_auto_the_cores_take_over(monkeypatch, caplog, fault, workers):
    device = failing_gpu.install(fault, monkeypatch.setattr)
    if fault != "at start":
        device.tasks = 2 * (workers - 1)  # or the core might leave it too few tasks to fail in
    archive = gpuens.hindcast(AMERICAN_FORK_JOB, workers=workers, **SMALL)
    assert caplog.text.count("Its tasks go to the other workers") == 1
    assert_whole_with_faults(archive, 1)


@pytest.mark.parametrize("fault", FAULTS[1:])
def test_under_cuda_the_last_gpu_ends_the_run_and_the_cores_can_finish_it(
    monkeypatch, run, tmp_path, fault
):
    failing_gpu.install(fault, monkeypatch.setattr)
    command = "hindcast", AMERICAN_FORK_JOB, "-o", "out.zarr", "--members", 50, "--year-block", 4
    status, _, err = run(*command, "--backend", "cuda", "--workers", 1)
    assert (status, "error: No worker is left. GPU " in err, FAULT in err) == (1, True, True)
    kept = manifests(tmp_path / "out.zarr")
    assert len(kept) == 2
    assert FAULT in run("status", "out.zarr")[1]

    status, out, _ = run(*command, "--backend", "cpu")
    assert (status, FAULT in out) == (0, True)
    assert kept.items() < manifests(tmp_path / "out.zarr").items()
    assert_whole_with_faults(gpuens.open_archive(tmp_path / "out.zarr"), 1)


def test_the_next_run_tries_the_gpu_again(monkeypatch):
    failing_gpu.install("once", monkeypatch.setattr)
    first, second = (gpuens.hindcast(AMERICAN_FORK_JOB, workers=1, **SMALL) for _ in range(2))
    assert ("gpu_faults" in first.attrs, "gpu_faults" in second.attrs) == (True, False)
    assert second.backend == "cuda (made up)"


def test_the_cores_take_over_from_a_dask_cuda_that_cannot_start(monkeypatch, tmp_path):
    def refusing(**_):
        raise RuntimeError(FAULT)

    monkeypatch.setitem(sys.modules, "dask_cuda", SimpleNamespace(LocalCUDACluster=refusing))
    monkeypatch.setattr(runner, "gpus_to_use", lambda *_: 2)
    archive = gpuens.hindcast(AMERICAN_FORK_JOB, tmp_path / "out.zarr", workers=2, **SMALL)
    monkeypatch.undo()
    assert_whole_with_faults(archive, 1)


@pytest.mark.slow
def test_a_schedulers_other_workers_take_over(harness, monkeypatch):
    def worker(fault):
        preload = f"from tests.runs.failing_gpu import install; install({fault!r})"
        return harness.worker("--no-nanny", "--preload", preload)

    def hindcast(backend):
        where = {"scheduler": harness.address, "backend": backend, "overwrite": True}
        return gpuens.hindcast(AMERICAN_FORK_JOB, harness.archive, **where, **SMALL)

    harness.scheduler()
    worker("at start"), worker("sticky")
    with Client(harness.address) as client:
        client.wait_for_workers(2, timeout=120)
        with monkeypatch.context() as patch:
            patch.setenv(stalls.WAIT_VARIABLE, "1")
            with pytest.raises(gpuens.RunError, match=f"No worker has a GPU that works.*{FAULT}"):
                hindcast("cuda")
        assert len(manifests(harness.archive)) == 2
        assert_whole_with_faults(hindcast("auto"), 2)
        worker(None)
        client.wait_for_workers(3, timeout=120)
    assert_whole_with_faults(archive := hindcast("cuda"), 2)
    assert archive.backend == "cuda (made up)"


@pytest.mark.slow
def test_this_machines_other_gpu_takes_over_until_none_is_left(monkeypatch, tmp_path):
    """A process for each stand-in GPU, as dask-cuda starts them."""

    @contextmanager
    def gpu_client(processes, threads):
        for address, fault in zip(client.nthreads(), faults, strict=True):
            client.run(lambda fault: bool(failing_gpu.install(fault)), fault, workers=[address])
        yield client

    def hindcast():
        options = {"backend": "cuda", "workers": 2, "overwrite": True}
        return gpuens.hindcast(AMERICAN_FORK_JOB, tmp_path / "out.zarr", **options, **SMALL)

    monkeypatch.setattr(runner, "count_gpus", lambda: 2)
    monkeypatch.setattr(runner, "gpus_to_use", lambda name, *_: 2 * (name == "cuda"))
    monkeypatch.setattr(dask_clients, "gpu_client", gpu_client)
    with dask_clients.local_client(2, 1) as client:
        client.wait_for_workers(2, timeout=120)
        faults = "at start", None
        assert_whole_with_faults(hindcast(), 1)
        faults = "at start", "at start"
        with pytest.raises(gpuens.InputError, match=f"cuda back end cannot run: {FAULT}"):
            hindcast()
        assert gpuens.status(tmp_path / "out.zarr").state == "finished"
        faults = "sticky", "compiling"
        with pytest.raises(gpuens.RunError, match="No worker is left"):
            hindcast()
    assert len(json.loads(gpuens.status(tmp_path / "out.zarr").gpu_faults)) == 2


def test_the_cores_take_the_tasks_of_gpu_workers_that_keep_dying():
    def work(item):
        if not select._are_gpus_hidden.get():
            has_died.set()
            raise WorkerDiedError("They died.")
        has_died.wait(60)
        return item

    has_died = threading.Event()
    with runner.Cluster(2, None) as cluster:
        cluster.start_gpus(1, lambda: None, beside_cores=True)
        cluster.prepare(20)
        assert sorted(cluster.run(work, range(20))) == list(range(20))
    assert cluster.gpu_faults == {"Every GPU": "They died"}


def _run_failing(fault):
    """Have real CuPy raise, from the time that the GPU has done its first task."""
    import cupy

    from gpuens.backends import cuda

    def poisoned(*_, **__):
        raise cupy.cuda.runtime.CUDARuntimeError(1)

    def strike(done, _):
        if done and fault == "compiling":
            broken = cupy.RawModule(code="not C++")
            patch.setattr(cuda, "_compiled", lambda build: broken.get_function(build.name))
        elif done:
            patch.setattr(cuda, "_launch", poisoned)
            patch.setattr(cupy, "asnumpy", poisoned)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gpus, "MEMBER_SECONDS", 1)
        return gpuens.hindcast(AMERICAN_FORK_JOB, workers=1, progress=strike, **SMALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause"), [("compiling", "CompileException"), ("sticky", "cudaErrorInvalidValue")]
)
def test_cupys_own_errors_are_the_gpus(gpu, fault, cause):
    archive = gpu.run(_run_failing, fault)
    assert len(json.loads(archive.backend_blocks)) == 2
    assert_whole_with_faults(archive, 1, cause)
