"""The error of `multimodel`'s fits in float32, for the Rodeo: on a GPU, or else an emulated one."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import real_job_with
from benchmarks.common.measuring import UnavailableError
from gpuens.backends.select import checked_gpu
from tests.backends.cupy_on_cpu.emulator import EmulatedGpu, why_unavailable


def measure(scratch: Path) -> Iterator[Figure]:
    job = real_job_with("rodeo", method="multimodel", issues=["04-01"], precision="float32")
    on_gpu = partial(gpuens.hindcast, job, backend="cuda")
    if not isinstance(checked_gpu("float32"), str):
        single = on_gpu()
    elif reason := why_unavailable():
        raise UnavailableError(f"there is no GPU, and {reason}")
    else:
        with EmulatedGpu() as gpu:
            single = gpu.run(on_gpu)
    job["hindcast"]["precision"] = "float64"
    double = gpuens.hindcast(job, backend="cpu")

    backend = single.attrs["backend"]
    mean_flow = double["observed"].mean("year")
    error = abs(single["point"].astype(float) - double["point"]) / mean_flow
    yield Figure(
        f"{backend}: largest error of a point forecast, over the mean flow", float(error.max())
    )
    errors = (abs(single["volume"].astype(float) - double["volume"]) / mean_flow).values
    yield Figure("median error of a member, over the mean flow", float(np.nanmedian(errors)))
    moved = 100 * (errors > 1e-3).sum() / np.isfinite(errors).sum()
    yield Figure("members that moved by over 0.1% of the mean flow", moved, "%")
    losses = [
        float(gpuens.verify(run)["quantile_loss"].sel(issue="all")) for run in (single, double)
    ]
    yield Figure("change in quantile loss", losses[0] - losses[1], "kaf")
