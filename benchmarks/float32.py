"""What fitting in float32 costs on the Rodeo job: on a GPU, or else under the tests' CPU shim."""

from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import numpy as np

import gpuens
from benchmarks.measuring import Figure, real_job_with
from gpuens.backends.select import checked_gpu
from tests.backends.gpu_shim.stand_in import StandIn


def measure(scratch: Path) -> Iterator[Figure]:
    exact = gpuens.hindcast(real_job_with("rodeo"), backend="cpu")
    with StandIn().installed() if isinstance(checked_gpu("float32"), str) else nullcontext():
        single = gpuens.hindcast(real_job_with("rodeo", precision="float32"), backend="cuda")

    where = single.attrs["backend"]
    usual = exact["observed"].mean("year")
    error = abs(single["point"].astype(float) - exact["point"]) / usual
    yield Figure(
        f"{where}: largest error of a point forecast, over the mean flow", float(error.max())
    )
    error = (abs(single["volume"].astype(float) - exact["volume"]) / usual).values
    yield Figure("median error of a member, over the mean flow", float(np.nanmedian(error)))
    moved = 100 * (error > 1e-3).sum() / np.isfinite(error).sum()
    yield Figure("members that moved by over 0.1% of the mean flow", moved, "%")
    losses = [
        float(gpuens.verify(run)["quantile_loss"].sel(issue="all")) for run in (single, exact)
    ]
    yield Figure("change in quantile loss", losses[0] - losses[1], "kaf")
