"""The error of fitting in float32 for the Rodeo job: on a GPU, or else emulated on the CPU."""

from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import numpy as np

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import real_job_with
from gpuens.backends.select import checked_gpu
from tests.backends.gpu_shim.stand_in import StandIn


def measure(scratch: Path) -> Iterator[Figure]:
    double = gpuens.hindcast(real_job_with("rodeo"), backend="cpu")
    has_gpu = not isinstance(checked_gpu("float32"), str)
    with nullcontext() if has_gpu else StandIn().installed():
        single = gpuens.hindcast(real_job_with("rodeo", precision="float32"), backend="cuda")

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
