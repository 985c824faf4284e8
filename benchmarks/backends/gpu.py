"""For a machine with a GPU: the cuda back end against the cpu one."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.backends.kernels import seconds_per_fit
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import synthetic_job
from benchmarks.common.measuring import UnavailableError, run_hindcast
from gpuens.backends.select import checked_gpu


def measure(scratch: Path) -> Iterator[Figure]:
    if isinstance(gpu := checked_gpu("float64"), str):
        raise UnavailableError(gpu)
    for predictors in (1, 2, 3):
        on_cpu, on_gpu = (seconds_per_fit(predictors, 1, name, 20_000) for name in ("cpu", "cuda"))
        name = f"local_fit with transfers, p = {predictors}, {gpu.detail} against one core"
        yield Figure(name, on_cpu / on_gpu, "×")
    job, output = synthetic_job(scratch, 2000), scratch / "gpu.zarr"
    for method in ("blend", "multimodel"):
        # The first run on the GPU compiles the kernels.
        on_cpu, _, on_gpu = (
            run_hindcast(job, output, "--method", method, "--backend", name).seconds
            for name in ("cpu", "cuda", "cuda")
        )
        yield Figure(f"2,000 sites, {method}, against all cores", on_cpu / on_gpu, "×")
