"""For a machine with a GPU: a large job on it, against the cpu back end and a plain write.

The job's records are made up, so that it runs anywhere.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.backends.kernels import seconds_per_fit
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import DAILY_ISSUES, archive_size
from benchmarks.common.measuring import UnavailableError, plain_write_seconds, run_hindcast
from gpuens.backends.select import checked_gpu, count_gpus
from gpuens.products.demo.synthetic import write_synthetic

SITES = 200
FITS = 20_000  # in one call of `local_fit`


def _large_job(scratch: Path) -> Iterator[Figure]:
    job, archive = (
        write_synthetic(scratch / "daily", SITES, issues=DAILY_ISSUES),
        scratch / "gpu.zarr",
    )
    first, cuda, auto, cpu = (
        run_hindcast(job, archive, "--backend", name).seconds
        for name in ("cuda", "cuda", "auto", "cpu")
    )
    members, size = archive_size(archive)
    shutil.rmtree(archive)
    write = plain_write_seconds(scratch, size)
    yield Figure("members", members / 1e6, "million")
    yield Figure("size of the archive", size / 1e9, "GB")
    yield Figure("cuda, first run, which compiles what CuPy has not cached", first, "s")
    for name, seconds in {"cuda": cuda, "auto": auto, "cpu": cpu}.items():
        yield Figure(f"{name}, the whole command", seconds, "s")
        yield Figure(f"{name}, members a second", members / seconds / 1e6, "million")
        yield Figure(f"{name}, share of a plain write's rate", 100 * write / seconds, "%")
    yield Figure("cuda, against all cores", cpu / cuda, "×")
    yield Figure("auto, against all cores", cpu / auto, "×")


def measure(scratch: Path) -> Iterator[Figure]:
    if not count_gpus():
        raise UnavailableError("CuPy finds no GPU; `gpuens doctor` says more")
    yield from _large_job(scratch)
    # Last, because this process then holds the device, which may keep the commands off it.
    if isinstance(gpu := checked_gpu("float64"), str):
        raise UnavailableError(gpu)
    on_cpu, on_gpu = (seconds_per_fit(2, 1, name, FITS) for name in ("cpu", "cuda"))
    yield Figure(f"local_fit with transfers, {gpu.detail} against one core", on_cpu / on_gpu, "×")
