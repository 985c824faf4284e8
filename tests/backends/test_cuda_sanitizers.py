"""The CUDA kernels under the sanitizers, which see the races and overruns that emulation cannot."""

import shutil
from contextlib import closing
from unittest.mock import patch

import numpy as np
import pytest

from gpuens.backends.cuda_kernels import KernelBuild, kernel_folder
from tests.backends import jobs
from tests.backends.builds import NAMES
from tests.backends.declared import KERNELS
from tests.backends.gpu_shim.sanitized import SANITIZERS, KernelError, Program, sanitized
from tests.basins import METHODS
from tests.tools import need

pytestmark = pytest.mark.slow

FAULTS = {  # by sanitizer: a statement, and what is reported of it
    "address": {
        "values.data[t + 1] = 1": "heap-buffer-overflow",
        "values(0, t) = 1": "an index is out of range",  # though within the allocation
        "shared_memory[t] = 1": "poison",
        "values.data[t] = 1 << 3 * t": "shift exponent",
        "if (t) L::synchronize()": "never reach a barrier",
    },
    "thread": {
        "values.data[t] = 1; values.data[t] += values.data[t ^ 1]": "data race",
        "values(0, L::lane()) = 1; L::synchronize()": "data race",  # between two teams
    },
}
SOUND = "values.data[t] = t; L::synchronize(); double other = values.data[t ^ 1]; L::synchronize();"
SOUND += "values.data[t] = L::sum(other) + __shfl_sync(L::members(), other, 2, 8)"


def moved_to_gpu(name):
    """Return a context in which a kernel that gpuens keeps on the host runs on the GPU."""
    from gpuens.backends.cuda import CudaBackend

    def on_gpu(_, *arguments):
        return KERNELS[name](CudaBackend(), *arguments).get()

    return patch(f"{KERNELS[name].__module__}.{name}", on_gpu)


def check_stations_on_gpu():
    """Launch the kernels of quality control, which a run keeps on the host."""
    from gpuens.backends.cuda import CudaBackend

    depths = np.random.default_rng(0).normal(3, 3, (30, 23))
    KERNELS["mark_readings"](CudaBackend(), depths, 3.0, 1.5, 8.0, 4)
    KERNELS["median_of_neighbours"](CudaBackend(), depths, np.resize([-1, 0, 29], (30, 10)))


@pytest.fixture(autouse=True)
def _compiler():
    need(shutil.which("g++"), "the shim needs g++")


@pytest.mark.parametrize("sanitizer", SANITIZERS)
def test_the_sanitizers_find_nothing_in_any_kernel(gpu, tmp_path, sanitizer):
    # One test, so that the kernels are compiled once.
    calls = [
        *(jobs.records(tmp_path / method, method) for method in METHODS if method != "multimodel"),
        jobs.random_table(tmp_path / "pair", "multimodel", 40, 2),
        *(jobs.table(tmp_path, method) for method in ("zscore", "pcr")),
        jobs.region_and_series(tmp_path / "region", validation="drop10"),
        jobs.searched_climate(tmp_path / "climate"),
        jobs.random_table(tmp_path / "largest", "blend", 120, 8),
        jobs.local_fit(tmp_path, points=50),
        jobs.traces(tmp_path / "traces"),
    ]

    def run_all():
        with (
            sanitized(sanitizer) as launched,
            moved_to_gpu("read_on_eves"),
            moved_to_gpu("sum_products"),
        ):
            check_stations_on_gpu()
            return [call(backend="cuda") for call in calls], launched

    results, launched = gpu.run(run_all)
    assert launched == {*KERNELS, *(file.stem for file in kernel_folder().glob("*.cu"))}
    for found, call in zip(results, calls, strict=True):
        jobs.assert_same_to_rounding(found, call(backend=NAMES[-1]), rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("sanitizer", SANITIZERS)
def test_the_shim_can_fail(tmp_path, sanitizer):
    source = '#include "../arrays.hpp"\n#include "lanes.cuh"\nusing L = gpuens::Team<double, 8>;\n'
    for number, statement in enumerate([SOUND, *FAULTS[sanitizer]]):
        source += f"""__global__ void kernel{number}(double* data) {{
            const gpuens::Out<double, 2> values{{data, {{2, 8}}}};
            const int t = threadIdx.x;
            {statement};
        }}\n"""
    with closing(Program(KernelBuild("faults", generated=source), sanitizer, tmp_path)) as program:

        def launch(number, dtype=np.float64):
            return program.launch(f"kernel{number}", 1, 16, 8 * 8, [np.zeros(16, dtype)])[0]

        assert launch(0).tolist() == [28 + 3] * 8 + [92 + 11] * 8
        for number, report in enumerate(FAULTS[sanitizer].values(), 1):
            with pytest.raises(KernelError, match=report):
                launch(number)
        with pytest.raises(KernelError, match="argument's type"):
            launch(0, np.float32)
