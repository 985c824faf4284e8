"""Storing the members beside a plain write, and reading them back beside plain xarray."""

import shutil
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import xarray as xr

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import synthetic_job
from benchmarks.common.measuring import best_seconds, one_core, plain_write_seconds
from gpuens.archive.store import DiskStore
from gpuens.archive.write import encode_block
from gpuens.backends.cpu import CpuBackend
from gpuens.data.load import read_records
from gpuens.runs.hindcast import plan_hindcast
from gpuens.runs.runner import ExecutionOptions, job_and_method, run_job

SITES = 100
CASES: dict[str, dict[str, object]] = {
    "whole": {},
    "keep_bits = 7": {"keep_bits": 7},
    "drop10": {"validation": "drop10", "repeats": 10},
}


def _cpu_seconds(write: Callable[[], None], written: Path) -> float:
    """Return the least CPU time of some writes, each to a new folder."""
    times = []
    for _ in range(5):
        shutil.rmtree(written, ignore_errors=True)
        started = time.process_time()
        write()
        times.append(time.process_time() - started)
    return min(times)


def _measure_one(name: str, job: Path, settings: dict[str, object]) -> Iterator[Figure]:
    spec, method = job_and_method(job, None, {}, settings)
    plan = plan_hindcast(spec, read_records(spec), method, None)
    path, copy = job.parent / "storage.zarr", job.parent / "copy"
    run_job(
        spec, method, ExecutionOptions(output=path, backend="cpu", overwrite=True), lambda *_: plan
    )

    block = plan.tiling.blocks[0]
    rows = plan.work(block)(CpuBackend()).rows["volume"]

    def write() -> None:
        ((key, file),) = encode_block(plan.formats, block, {"volume": rows}).items()
        DiskStore(copy).write(key, file.content)

    with one_core():
        size = rows.values.nbytes
        plain = min(plain_write_seconds(job.parent, size, time.process_time) for _ in range(5))
        yield Figure(f"{name}, write", _cpu_seconds(write, copy) / plain, "×")
        size = sum(file.stat().st_size for file in copy.glob("volume/*"))
        yield Figure(f"{name}, size", 100 * size / rows.values.nbytes, "%")
        readers = {"gpuens": gpuens.open_archive(path), "xarray": xr.open_zarr(path, chunks=None)}
        for reader, archive in readers.items():
            for dimension in ("site", "year"):
                seconds = best_seconds(partial(_read_one, archive, dimension), 3)
                yield Figure(f"{name}, read one {dimension}, {reader}", 1e3 * seconds, "ms")


def _read_one(archive: xr.Dataset, dimension: str) -> None:
    archive["volume"].isel({dimension: 17}).load()


def measure(scratch: Path) -> Iterator[Figure]:
    for name, settings in CASES.items():
        yield from _measure_one(name, synthetic_job(scratch, SITES), settings)
