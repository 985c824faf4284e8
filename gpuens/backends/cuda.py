"""The `cuda` back end: the headers in `kernels/`, compiled by CuPy. Arrays stay on the device."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from itertools import groupby
from typing import Any

import array_api_compat.cupy
import cupy
import cupyx
import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuens.backends import cuda_kernels
from gpuens.backends.base import (
    TASKS_PER_GPU,
    Array,
    Backend,
    Form,
    Kernel,
    ModelSearch,
    Precision,
    Samples,
    Selection,
    Summary,
    form_table,
)
from gpuens.backends.cuda_kernels import BLOCK_THREADS, MAX_GPU_ROWS, KernelBuild
from gpuens.backends.kernels import Launch
from gpuens.errors import InputError

TEAM_THREADS = 8  # the threads that share one fit, as the lanes of a SIMD register do
SHARED_BYTES = 47 << 10  # a block may have 48 kB without asking, and kernels declare a little
PINNED_BYTES = 1 << 20  # smaller downloads gain nothing from page-locked memory


class CudaBackend(Backend):
    """Runs the `.cu` kernels on the current GPU, with the local fits in `precision`."""

    name = "cuda"
    xp: Any = array_api_compat.cupy
    max_rows = MAX_GPU_ROWS
    max_threads = 1 << 17  # about what the largest GPUs run at once

    def __init__(self, precision: Precision = "float64") -> None:
        self.precision = precision
        device = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
        self.detail = f"{device['name'].decode()}, {precision}"

    @contextmanager
    def task_scope(self) -> Iterator[None]:
        # A stream for each of a worker's threads lets one task's kernels and transfers run while
        # another's members are written.
        with cupy.cuda.Stream.ptds:
            yield

    def is_device_error(self, error: Exception) -> bool:
        is_cupys = type(error).__module__.startswith(("cupy", "cuda"))
        return is_cupys and not isinstance(error, MemoryError)  # a smaller batch may fit

    def to_device(self, array: NDArray[Any]) -> Array:
        return cupy.asarray(np.ascontiguousarray(array))

    def keep_on_device(self, array: NDArray[Any]) -> Array:
        if array.nbytes > self.batch_bytes():
            return None
        kept = self.to_device(array)
        cupy.cuda.get_current_stream().synchronize()  # other tasks' streams would not wait for it
        return kept

    def to_host(self, array: Array) -> NDArray[Any]:
        if array.size * 4 < PINNED_BYTES or array.dtype != cupy.float32:
            return np.asarray(cupy.asnumpy(array))
        pinned: NDArray[Any] = cupyx.empty_pinned(array.shape, dtype=np.float32)
        cupy.asnumpy(array, out=pinned)
        return pinned

    def to_host_all(self, arrays: Mapping[str, Array]) -> dict[str, NDArray[Any]]:
        copies = {}
        for name, array in arrays.items():
            if isinstance(array, np.ndarray):
                copies[name] = array.copy()
            else:  # only a copy into page-locked memory returns at once
                copies[name] = cupyx.empty_pinned(array.shape, array.dtype)
                cupy.asnumpy(array, out=copies[name], blocking=False)
        cupy.cuda.get_current_stream().synchronize()
        return copies

    def contiguous(self, array: Array, dtype: DTypeLike) -> Array:
        if isinstance(array, np.ndarray):
            return self.to_device(np.asarray(array, dtype))
        return cupy.ascontiguousarray(array, dtype=dtype)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return cupy.empty(shape, dtype=dtype)

    def launch(self, launch: Launch) -> None:
        kernel = launch.kernel
        sizes = (launch.sizes[name] for name in cuda_kernels.size_names(kernel))
        threads = launch.sizes["worker"] * kernel.team
        _launch(cuda_kernels.kernel_build(kernel), threads, launch.items, *sizes, *launch.values)

    def batch_bytes(self) -> int:
        free, _ = cupy.cuda.runtime.memGetInfo()
        return int(free + cupy.get_default_memory_pool().free_bytes()) // (2 * TASKS_PER_GPU)

    def ordered_product(self, left: Array, right: Array) -> Array:
        *leading, rows, inner = left.shape
        batches, columns = math.prod(leading), right.shape[-1]
        out = cupy.empty((*leading, rows, columns), dtype=cupy.float64)
        threads = batches * -(-rows // cuda_kernels.PRODUCT_ROWS) * columns
        arrays = _doubles(left), _doubles(right), out
        _launch(cuda_kernels.ORDERED_PRODUCT, threads, *arrays, batches, rows, inner, columns)
        return out

    def local_fit(
        self, samples: Samples, spans: tuple[float, ...], degree: int, kernel: Kernel
    ) -> tuple[Array, Array]:
        cases, predictors, _ = samples.x.shape
        search = ModelSearch(
            (Form(tuple(range(predictors)), degree),), spans, kernel, wants_variance=True
        )
        return self._fit(samples, search, self.to_device(np.ones((cases, 1), bool)))

    def select_models(self, samples: Samples, search: ModelSearch, allowed: Array) -> Selection:
        cases, rows = samples.y.shape
        summary, estimates = self._fit(samples, search, allowed)
        weight = cupy.empty((cases, search.candidates), dtype=cupy.float64)
        average = cupy.empty((cases, rows), dtype=cupy.float64)
        _launch(
            cuda_kernels.SELECT_MODELS,
            cases * TEAM_THREADS,
            *(summary, estimates, _integers(samples.count), weight, average),
            *(float(search.tolerance), cases, search.candidates, rows, search.wants_average),
        )
        return Selection(summary, weight, average if search.wants_average else None)

    def _fit(self, samples: Samples, search: ModelSearch, allowed: Array) -> tuple[Array, Array]:
        """Fit every candidate, and return the summaries and the estimates.

        Consecutive forms of one size and degree share a launch, which covers all the cases.
        """
        cases, predictors, rows = samples.x.shape
        if rows > MAX_GPU_ROWS:
            raise InputError(
                f"The cuda back end fits at most {MAX_GPU_ROWS} points, training and query "
                f"together, not {rows:,}. Use the cpu back end."
            )
        summary = cupy.empty((cases, search.candidates, len(Summary)), dtype=cupy.float64)
        shape = (cases, search.candidates, rows) if search.wants_average else (1,)
        estimates = cupy.empty(shape, dtype=cupy.float64)
        arrays = (
            _doubles(samples.x),
            _doubles(samples.y),
            _integers(samples.count),
            self.to_device(np.array(search.spans, dtype=np.float64)),
            self.to_device(form_table(search.forms)),
            cupy.ascontiguousarray(allowed),
            summary,
            estimates,
        )
        first = 0
        for (size, _), group in groupby(search.forms, lambda f: (len(f.columns), f.degree)):
            run = list(group)
            # A team keeps its case's columns and y in shared memory, each padded to 16 rows.
            team_stride = (size + 1) * -(-rows // 16) * 16 + 2
            team_bytes = team_stride * np.dtype(self.precision).itemsize
            teams = min(BLOCK_THREADS // TEAM_THREADS, SHARED_BYTES // team_bytes)
            if teams > 4:
                teams -= teams % 4  # whole warps
            _launch(
                cuda_kernels.fit_build(run[0], search, rows, self.precision),
                cases * len(run) * TEAM_THREADS,
                *arrays,
                *(cases, predictors, rows, samples.queries, len(search.forms), first, len(run)),
                *(search.wants_average, team_stride),
                block=teams * TEAM_THREADS,
                shared_bytes=teams * team_bytes,
            )
            first += len(run)
        return summary, estimates


def describe_devices() -> list[str]:
    """Return a line on the CUDA versions, and then a line for each visible GPU."""
    runtime = cupy.cuda.runtime
    devices = map(runtime.getDeviceProperties, range(runtime.getDeviceCount()))
    return [
        f"driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}",
        *(
            f"device {number}: {device['name'].decode()}, sm_{device['major']}{device['minor']}, "
            f"{device['totalGlobalMem'] / 2**30:.0f} GB"
            for number, device in enumerate(devices)
        ),
    ]


@cache
def _compiled(build: KernelBuild) -> Any:
    return cupy.RawModule(code=build.source, options=build.options).get_function(build.name)


def _launch(
    build: KernelBuild,
    threads: int,
    *arguments: Array | float,
    block: int = BLOCK_THREADS,
    shared_bytes: int = 0,
) -> None:
    """Run a kernel on at least that many threads, compiling it on first use.

    Python's integers and flags are passed as C `int`, and its floats as `double`.
    """
    typed = tuple(
        np.int32(argument) if isinstance(argument, int) else argument for argument in arguments
    )
    if threads:
        _compiled(build)((-(-threads // block),), (block,), typed, shared_mem=shared_bytes)


def _doubles(array: Array) -> Array:
    return cupy.ascontiguousarray(array, dtype=cupy.float64)


def _integers(array: Array) -> Array:
    return cupy.ascontiguousarray(array, dtype=cupy.int32)
