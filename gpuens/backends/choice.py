"""Pick a back end by name, or the fastest that works."""

import logging
import threading
import warnings
from functools import cache

from gpuens.backends.interface import Backend, Precision
from gpuens.backends.numpy_backend import NumpyBackend
from gpuens.backends.self_check import self_check
from gpuens.errors import InputError, suggestion

BACKENDS = ("auto", "cuda", "cpu", "numpy")
NO_CUPY = 'CuPy is not installed (pip install "gpuens[cuda12]", or cuda13)'
NOT_COMPILED = (
    "gpuens was installed without its compiled kernels. Install GCC or Clang and the Python "
    "headers, then install gpuens again."
)

log = logging.getLogger(__name__)
_first_use = threading.Lock()


def check_backend_name(name: str) -> None:
    if name not in BACKENDS:
        raise InputError(f"There is no back end '{name}'. {suggestion(name, BACKENDS)}")


def choose_backend(name: str, precision: Precision = "float64", rows: int = 0) -> Backend:
    """`auto` passes over a GPU that cannot fit that many `rows`."""
    check_backend_name(name)
    if name in ("auto", "cuda"):
        with _first_use:  # a worker's threads all start at once
            gpu = checked_gpu(precision)
        if isinstance(gpu, Backend):
            if name == "cuda" or rows <= gpu.max_rows:
                return gpu
        elif name == "cuda":
            raise InputError(f"The cuda back end cannot run: {gpu}.")
        else:
            _say_once(logging.INFO if gpu == NO_CUPY else logging.WARNING, f"No GPU in use: {gpu}.")
    if precision != "float64":
        _say_once(logging.WARNING, f"Only a GPU fits in {precision}; these fits are in float64.")
    if name == "numpy":
        return NumpyBackend()
    try:
        from gpuens.backends.cpu_backend import CpuBackend
    except ImportError as error:
        if name == "cpu":
            raise InputError(f"The cpu back end is missing: {NOT_COMPILED}") from error
        _say_once(logging.WARNING, f"Running on the much slower numpy back end: {NOT_COMPILED}")
        return NumpyBackend()
    return CpuBackend()


@cache
def checked_gpu(precision: Precision) -> Backend | str:
    """The cuda back end, once it has passed its self-check in this process, or else why not."""
    try:
        with warnings.catch_warnings(action="ignore"):  # CuPy's own, about finding CUDA
            from gpuens.backends.cuda_backend import CudaBackend

        backend = CudaBackend(precision)
        with backend.task_scope():
            self_check(backend)
    except Exception as error:  # drivers and compilers fail in more ways than can be listed
        if isinstance(error, ModuleNotFoundError) and error.name in ("cupy", "array_api_compat"):
            return NO_CUPY
        cause = " ".join(str(error).split())[:300]
        if "InsufficientDriver" in cause or "NoDevice" in cause:
            return f"there is no NVIDIA GPU, or its driver is too old for this CuPy ({cause})"
        return f"the GPU failed ({cause})"
    return backend


@cache
def _say_once(level: int, message: str) -> None:
    log.log(level, message)
