"""The emulated GPU itself: it computes what CUDA would, and refuses what CUDA would."""

import json
import subprocess
import sys
from concurrent.futures.process import BrokenProcessPool
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from tests.backends.cupy_on_cpu.emulator import EmulatedGpu

pytestmark = pytest.mark.slow


def per_thread(body, threads=64, shared_bytes=0):
    """Return what each thread `t` of one block leaves in `out[t]`."""
    import cupy

    out = cupy.asarray(np.zeros(threads, np.uint32))
    source = f'extern "C" __global__ void k(unsigned *out) {{ unsigned t = threadIdx.x; {body} }}'
    cupy.RawKernel(source, "k")((1,), (threads,), (out,), shared_mem=shared_bytes)
    return out.get().tolist()


def allocate(size):
    import cupy

    return cupy.empty(size, np.int8).size


def test_arithmetic_and_the_libraries_match_numpy(gpu):
    def compute(namespace):
        xp = import_module(namespace)
        a = xp.asarray(np.random.default_rng(0).normal(size=(3, 4, 6)))
        square = a @ a.swapaxes(1, 2)
        results = xp.exp(a).sum(axis=1), xp.argsort(a), square, xp.linalg.eigh(square)[0]
        return [result.tolist() for result in results]

    for found, expected in zip(gpu.run(compute, "cupy"), compute("numpy"), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("__shfl_xor_sync(~0u, t, 3)", [t ^ 3 for t in range(64)]),
        ("__shfl_sync(255u << (t & 24), t, 2, 8)", [t // 8 * 8 + 2 for t in range(64)]),
        ("__ballot_sync(~0u, t % 4 == 0 && t < 40)", [0x11111111] * 32 + [0x11] * 32),
        ("__syncthreads_count(t < 5)", [5] * 64),
        ("atomicAdd(out + 63, 0) + t", list(range(64))),
    ],
)
def test_threads_exchange_values(gpu, value, expected):
    assert gpu.run(per_thread, f"out[t] = {value};") == expected


@pytest.mark.parametrize(
    ("body", "report"),
    [
        ("extern __shared__ int s[]; s[t] = t; out[t] = s[63 - t];", "shared-memory overrun"),
        ("__syncwarp(0x7fffffff);", "lane 31 is missing from its warp mask"),
        ("if (t != 5) out[t] = __ballot_sync(~0u, t);", "never arrives"),
    ],
)
@pytest.mark.usefixtures("gpu")
def test_a_faulty_kernel_ends_the_process(body, report, capfd):
    with EmulatedGpu() as gpu, pytest.raises(BrokenProcessPool):
        gpu.run(per_thread, body, shared_bytes=252)
    assert report in capfd.readouterr().err


@pytest.mark.usefixtures("gpu")
def test_what_cannot_run_is_an_error():
    with EmulatedGpu() as gpu:  # its own, so that these errors reach no other test
        with pytest.raises(RuntimeError, match="cannot translate the PTX instruction `dp4a"):
            gpu.run(per_thread, "out[t] = __dp4a(t, t, t);")
        with pytest.raises(RuntimeError, match="INVALID_VALUE"):
            gpu.run(per_thread, "out[t] = t;", shared_bytes=49 << 10)
        with pytest.raises(MemoryError):
            gpu.run(allocate, 41 << 30)


@pytest.mark.usefixtures("gpu")
def test_in_exclusive_mode_a_second_process_is_refused():
    with EmulatedGpu(exclusive=True) as first, EmulatedGpu(exclusive=True) as second:
        first.run(allocate, 8)
        with pytest.raises(RuntimeError, match="cudaErrorDevicesUnavailable"):
            second.run(allocate, 8)


@pytest.mark.parametrize(("options", "total", "additions"), [([], 200, 100), (["--dry"], 0, 0)])
@pytest.mark.usefixtures("gpu")
def test_a_command_is_counted(options, total, additions):
    code = "import cupy; a = cupy.asarray([1.0] * 100); print((a + a).get().sum())"
    command = [sys.executable, "-m", "tests.backends.cupy_on_cpu", *options]
    done = subprocess.run(
        [*command, sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        check=True,
    )
    assert float(done.stdout) == total
    counts = json.loads(done.stderr)
    assert counts["launches"] == counts["synchronizations"] == 1
    assert counts["bytes_up"] == counts["bytes_down"] == 800
    assert counts["fp64_instructions"] == additions
