"""Runs on a machine with GPUs. The slow tests use real CuPy on the emulated one."""

import json
import subprocess
import sys
import threading
import tomllib
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import LocalCluster
from distributed.preloading import process_preloads
from packaging.requirements import Requirement

import gpuens
from gpuens.backends import select
from gpuens.backends.numpy import NumpyBackend
from gpuens.data.load import read_records
from gpuens.products.text.runs import status_as_text
from gpuens.runs import cluster as clusters
from gpuens.runs import dask_clients, gpus, scoring
from gpuens.runs.hindcast import plan_hindcast
from gpuens.runs.runner import job_and_method
from tests.backends.builds import HAS_GPU
from tests.backends.cupy_on_cpu.emulator import EmulatedGpu, environment
from tests.basins import AMERICAN_FORK_JOB


@pytest.fixture
def plan():
    job, method = job_and_method(AMERICAN_FORK_JOB, "blend", {}, {})
    return plan_hindcast(job, read_records(job), method, 13)


def test_a_jobs_time_is_estimated_from_its_forecasts_and_members(plan):
    each = gpus.FORECAST_SECONDS + plan.config.settings.members * gpus.MEMBER_SECONDS
    assert gpus.cpu_seconds(plan, plan.tiling.blocks[:1]) == pytest.approx(4 * 13 * each)


@pytest.mark.parametrize(
    ("backend", "seconds", "when_cold", "when_warm"),
    [
        ("auto", 1, 0, 0),
        ("auto", 8, 0, 1),
        ("auto", 99, 1, 1),
        ("cuda", 0, 1, 1),
        ("cpu", 99, 0, 0),
    ],
)
def test_auto_takes_a_gpu_only_for_a_job_that_outlasts_its_start(
    plan, monkeypatch, tmp_path, backend, seconds, when_cold, when_warm
):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(gpus, "count_gpus", lambda: 1)
    monkeypatch.setattr(gpus, "cpu_seconds", lambda *_: 16 * seconds)
    monkeypatch.setattr(gpus, "asks_for_gpu", lambda _: True)
    monkeypatch.setattr(gpus, "try_gpu", lambda *_: NumpyBackend())
    assert gpus.gpus_to_use(backend, plan, plan.tiling.blocks, cores=16) == when_cold
    gpus.warm_up("auto", "float64", gpus.MethodCheck.of(plan.config.method))
    assert gpus.gpus_to_use(backend, plan, plan.tiling.blocks, cores=16) == when_warm


@pytest.mark.parametrize(("has_dask_cuda", "used"), [(True, 3), (False, 1)])
def test_several_gpus_need_dask_cuda(plan, monkeypatch, caplog, has_dask_cuda, used):
    monkeypatch.setattr(gpus, "count_gpus", lambda: 3)
    monkeypatch.setattr(gpus, "find_spec", lambda name: has_dask_cuda)
    assert gpus.gpus_to_use("cuda", plan, plan.tiling.blocks, cores=1) == used
    assert ("pip install dask-cuda" in caplog.text) != has_dask_cuda


@pytest.mark.parametrize(
    ("count", "workers", "beside_cores", "expected"),
    [
        (1, None, True, [4, (15, 4)]),
        (4, None, True, [(4, 4), (12, 4)]),
        (1, 2, True, [1, 1]),
        (4, 1, True, [1]),
        (4, None, False, [(4, 4)]),
        (1, 2, False, [2]),
    ],
)
def test_the_workers_are_split_between_the_gpus_and_64_cores(
    monkeypatch, count, workers, beside_cores, expected
):
    """Each pool is noted as its threads, or as its processes and the threads of each."""
    pools, threads = [], clusters.ThreadPool
    monkeypatch.setattr(clusters, "available_cores", lambda: 64)
    monkeypatch.setattr(clusters, "ThreadPool", lambda n: pools.append(n) or threads(n))
    monkeypatch.setattr(clusters, "ProcessPool", lambda *_: threads(1))
    for start in ("local_client", "gpu_client"):
        monkeypatch.setattr(dask_clients, start, lambda *sizes: nullcontext(pools.append(sizes)))
    with clusters.Cluster(workers, None) as cluster:
        cluster.start_gpus(count, lambda: None, beside_cores=beside_cores)
        cluster.prepare(80)
    assert pools == expected


def test_the_cores_work_while_a_gpu_warms_up_and_then_both_do(monkeypatch):
    compiled, gpu_has_worked, device = threading.Event(), threading.Event(), NumpyBackend()
    monkeypatch.setattr(select, "count_gpus", lambda: 1)
    monkeypatch.setattr(select, "checked_gpu", lambda *_: device)

    def work(item):
        if select.choose_backend("auto") is device:
            gpu_has_worked.set()
            return item
        if item == 5:
            compiled.set()
            gpu_has_worked.wait(60)
        return None

    with clusters.Cluster(2, None) as cluster:
        cluster.start_gpus(1, lambda: compiled.wait(60), beside_cores=True)
        cluster.prepare(20)
        results = list(cluster.run(work, range(20)))
    assert len(results) == 20
    assert min(item for item in results if item is not None) > 5


@pytest.mark.parametrize("extra", ["cuda12", "cuda13"])
def test_the_extras_exclude_the_cupy_that_sorts_into_a_null_workspace(extra):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    required = map(Requirement, project["optional-dependencies"][extra])
    (cupy,) = (requirement for requirement in required if requirement.name.startswith("cupy"))
    assert list(cupy.specifier.filter(["14.0.1", "14.1.0"])) == ["14.1.0"]


def test_dask_cudas_preload_gets_its_argument(monkeypatch, tmp_path):
    """The stand-in appends to the preloads and their arguments as LocalCUDACluster 26.10 does."""
    (theirs := tmp_path / "theirs.py").touch()
    arguments = []

    def stand_in(device_memory_limit, n_workers, preload, preload_argv=(), **options):
        assert preload == ["gpuens.runs.worker_preload"]  # which this process must not import
        preloads = process_preloads(
            None, ["json", str(theirs)], [*preload_argv, "--create-cuda-context"]
        )
        arguments.extend(preloads[-1].argv)
        return LocalCluster(n_workers=0, **options)

    monkeypatch.setitem(sys.modules, "dask_cuda", SimpleNamespace(LocalCUDACluster=stand_in))
    with dask_clients.gpu_client(2, 4):
        assert arguments == ["--create-cuda-context"]


@pytest.mark.skipif(HAS_GPU or select._has_driver(), reason="there is an NVIDIA driver")
def test_with_no_gpu_a_run_says_nothing_of_one_and_imports_neither_cupy_nor_distributed(tmp_path):
    script = """
import atexit, sys
from gpuens.cli import main, startup

def run():
    import gpuens.runs.gpus

    gpuens.runs.gpus.MEMBER_SECONDS = 1  # so that a GPU is looked for
    main.main()

atexit.register(lambda: print(sorted(sys.modules.keys() & {"cupy", "distributed"})))
startup.with_light_imports(run)()
"""
    options = "-o", "out.zarr", "--workers", "2", "--year-block", "13"
    command = [sys.executable, "-c", script, "hindcast", AMERICAN_FORK_JOB, *options]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout.splitlines()[-1]) == (0, "[]")
    assert "GPU" not in done.stdout + done.stderr


def _shared_run(archive):
    """Make the job seem long, and hold the core's first task until the GPU has stored one."""
    gpu_has_worked, run_task = threading.Event(), scoring.run_task

    def in_turn(lock, task):
        if select._are_gpus_hidden.get():
            gpu_has_worked.wait(600)
        result = run_task(lock, task)
        gpu_has_worked.set()
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gpus, "MEMBER_SECONDS", 1)
        patch.setattr(scoring, "run_task", in_turn)
        gpuens.hindcast(AMERICAN_FORK_JOB, archive, members=50, workers=2, year_block=7)


@pytest.mark.slow
def test_a_gpu_and_a_core_share_a_run_and_the_archive_says_which_made_what(gpu, tmp_path):
    small = gpu.run(gpuens.hindcast, AMERICAN_FORK_JOB, members=50)
    assert (small.backend.split()[0], gpu.work.launches) == (select.host_backend().name, {})

    gpu.run(_shared_run, path := tmp_path / "out.zarr")
    shared, status = gpuens.open_archive(path), gpuens.status(path)
    np.testing.assert_allclose(shared.volume, small.volume, rtol=1e-6)
    blocks = json.loads(shared.backend_blocks)
    assert {name.split()[0] for name in blocks} == {small.backend.split()[0], "cuda"}
    made_by = {block["year"][0]: name for name, listed in blocks.items() for block in listed}
    assert [made_by[year] for year in shared.year.values[::7]] == status.backend.values.tolist()
    start, end = blocks[small.backend][0]["year"]
    first = f"  sites {shared.site.item()} to {shared.site.item()}, years {start} to {end}\n"
    assert f"Made on {small.backend}\n{first}" in status_as_text(status, "out.zarr")


@pytest.mark.slow
@pytest.mark.usefixtures("gpu")
def test_a_gpu_that_admits_one_process_is_left_to_the_one_that_runs_tasks(harness):
    """One test, since there is one such device for all of pytest's processes."""
    harness.environment |= environment(exclusive=True)
    job = AMERICAN_FORK_JOB, "--members", 50, "--year-block", 7, "--backend", "cuda", "--overwrite"

    def assert_runs(*options):
        run = harness.gpuens("hindcast", *job, "-o", harness.archive, *options)
        assert run.wait(600) == 0, harness.output(run)
        assert gpuens.open_archive(harness.archive).backend.startswith("cuda")

    with EmulatedGpu(exclusive=True) as bystander:
        assert bystander.run(select.count_gpus) == 1  # as the client of dask-cuda's workers does
        assert_runs("--workers", 2)
    harness.scheduler()
    harness.worker("--no-nanny")
    assert_runs("--scheduler", harness.address)


def _without_cusolver(function, *arguments, **keywords):
    import cupy

    def missing(*_):
        raise ImportError('Failure finding "libcusolver.so.11": No such file: libcusolver.so.11')

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cupy.linalg, "solve", missing)
        patch.setattr("array_api_compat.cupy.linalg.solve", missing)
        select.checked_gpu.cache_clear()
        try:
            return function(*arguments, **keywords)
        finally:
            select.checked_gpu.cache_clear()


def _diagnose(*methods):
    from gpuens.cli import doctor

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(doctor, "CHECKS", [c for c in doctor.CHECKS if c.method.name in methods])
        return doctor.diagnose()


@pytest.mark.slow
def test_a_missing_library_is_named_by_doctor_and_stops_a_run_before_it_writes(gpu, tmp_path):
    assert gpu.run(_diagnose, "ols", "fear")[1]
    report, is_healthy = gpu.run(_without_cusolver, _diagnose, "ols", "fear")
    assert not is_healthy
    assert "faulty for fear: NVIDIA's library libcusolver is missing" in report

    gpuens.hindcast(AMERICAN_FORK_JOB, archive := tmp_path / "out.zarr")
    options = {"method": "fear", "backend": "cuda", "overwrite": True}
    with pytest.raises(gpuens.InputError, match="cannot run: NVIDIA's library libcusolver"):
        gpu.run(_without_cusolver, gpuens.hindcast, AMERICAN_FORK_JOB, archive, **options)
    assert gpuens.status(archive, check=True).state == "finished"
