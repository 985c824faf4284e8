"""Choose a back end, by name or as the fastest that passes its self-check."""

import ctypes
import logging
import math
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module

import numpy as np

from gpuens.backends.base import Backend, Form, ModelSearch, Precision, Samples
from gpuens.backends.numpy import NumpyBackend
from gpuens.errors import InputError, suggestion

BACKENDS = ("auto", "cuda", "cpu", "numpy")
NO_CUPY = 'CuPy is not installed (pip install "gpuens[cuda12]", or cuda13)'
NOT_COMPILED = (
    "gpuens was installed without its compiled kernels. Install GCC or Clang and the Python "
    "headers, then install gpuens again."
)
SELF_CHECK_TOLERANCE = {"float64": 1e-6, "float32": 2e-3}  # relative to the largest value
DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"

SelfCheck = Callable[[Backend], None]  # it raises if the back end is faulty

log = logging.getLogger(__name__)
_first_use = threading.Lock()
_are_gpus_hidden = ContextVar("are_gpus_hidden", default=False)


def check_backend_name(name: str) -> None:
    """Raise InputError unless `name` is one of BACKENDS."""
    if name not in BACKENDS:
        raise InputError(f"There is no back end '{name}'. {suggestion(name, BACKENDS)}")


def choose_backend(
    name: str, precision: Precision = "float64", rows: int = 0, check: SelfCheck | None = None
) -> Backend:
    """Return the back end of that name, or for `auto` the first of cuda, cpu and numpy that runs.

    A GPU must pass `check`, which is `self_check` by default. `auto` skips one whose kernels
    cannot fit a regression with that many `rows`.
    """
    check_backend_name(name)
    if asks_for_gpu(name):
        gpu = try_gpu(precision, check)
        if isinstance(gpu, Backend):
            if name == "cuda" or rows <= gpu.max_rows:
                return gpu
        elif name == "cuda":
            raise InputError(f"The cuda back end cannot run: {gpu}.")
        else:
            _log_once(logging.WARNING, f"No GPU in use: {gpu}.")
    return choose_host_backend(name, precision)


def asks_for_gpu(name: str) -> bool:
    """Say whether the back end of that name is a GPU, here and now, if one works."""
    return name == "cuda" or (name == "auto" and not _are_gpus_hidden.get() and count_gpus() > 0)


def try_gpu(precision: Precision, check: SelfCheck | None) -> Backend | str:
    """Call `checked_gpu`, one thread at a time, since a worker's threads all start at once."""
    with _first_use:
        return checked_gpu(precision, check)


@contextmanager
def gpus_hidden() -> Iterator[None]:
    """Keep `auto` on the CPU, in this thread and for the length of the body."""
    token = _are_gpus_hidden.set(True)
    try:
        yield
    finally:
        _are_gpus_hidden.reset(token)


def choose_host_backend(name: str, precision: Precision = "float64") -> Backend:
    """Choose as `choose_backend` does, on a machine with no GPU."""
    if precision != "float64":
        _log_once(
            logging.WARNING, f"Only a GPU fits in {precision}; the CPU's fits are in float64."
        )
    if name == "numpy":
        return NumpyBackend()
    backend = host_backend()
    if backend.name != "cpu":
        if name == "cpu":
            raise InputError(f"The cpu back end is missing: {NOT_COMPILED}")
        _log_once(logging.WARNING, f"Running on the much slower numpy back end: {NOT_COMPILED}")
    return backend


def host_backend() -> Backend:
    """Return the fastest back end that needs no GPU."""
    try:
        from gpuens.backends.cpu import CpuBackend
    except ImportError:
        return NumpyBackend()
    return CpuBackend()


@cache
def count_gpus() -> int:
    """Count the GPUs that CuPy sees, without taking hold of any.

    CuPy is slow to import, so it is asked only if NVIDIA's driver is installed.
    """
    try:
        import_module("cupy_backends")  # an empty package of CuPy's
    except ImportError:
        if _has_driver():
            _log_once(logging.INFO, f"No GPU in use: {NO_CUPY}.")
        return 0
    if not _has_driver():
        return 0
    try:
        with warnings.catch_warnings(action="ignore"):  # CuPy's own, about finding CUDA
            return int(import_module("cupy").cuda.runtime.getDeviceCount())
    except Exception as error:
        if "NoDevice" not in str(error):
            _log_once(logging.WARNING, f"No GPU in use: {_explain(error)}.")
        return 0


def _has_driver() -> bool:
    try:
        ctypes.CDLL(DRIVER)
    except OSError:
        return False
    return True


@cache
def checked_gpu(precision: Precision, check: SelfCheck | None = None) -> Backend | str:
    """Return the cuda back end if it passes `check` or else `self_check`, or the reason why not.

    This process holds the device from then on, which on some machines keeps all others off it.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            from gpuens.backends.cuda import CudaBackend

        backend = CudaBackend(precision)
        _run_check(check or self_check, backend)
    except Exception as error:  # drivers and compilers fail in more ways than can be listed
        return _explain(error)
    return backend


def _run_check(check: SelfCheck, backend: Backend) -> None:
    with backend.task_scope():
        check(backend)


def _explain(error: Exception) -> str:
    """Say why a GPU cannot be used, from the error that it gave."""
    if isinstance(error, ModuleNotFoundError) and error.name in ("cupy", "array_api_compat"):
        return NO_CUPY
    cause = " ".join(str(error).split())[:300]
    if "InsufficientDriver" in cause or "NoDevice" in cause:
        return f"there is no NVIDIA GPU, or its driver is too old for this CuPy ({cause})"
    if "DevicesUnavailable" in cause:
        return f"another process holds the GPU, which admits only one ({cause})"
    if library := re.search(r"\blib(?:cu|nv)\w+(?=\.so)", cause):
        return (
            f"NVIDIA's library {library[0]} is missing or does not load "
            f'(pip install "gpuens[cuda12]", or cuda13, brings it)'
        )
    return f"the GPU failed ({cause})"


class SelfCheckError(RuntimeError):
    """A back end's results differ from those of the one that it is checked against."""


def check_agreement(
    expected: Mapping[str, np.ndarray], actual: Mapping[str, np.ndarray], precision: Precision
) -> None:
    """Raise SelfCheckError unless two back ends' results, by name, agree to rounding."""
    for name, values in expected.items():
        error = np.abs(actual[name] - values).max() / np.abs(values).max()
        if not error <= SELF_CHECK_TOLERANCE[precision]:
            raise SelfCheckError(f"in the self-check, its {name} are off by {error:.1e}")


def self_check(backend: Backend) -> None:
    """Check a few local fits and sums against NumPy's. `models.method_check` checks a method."""
    check_agreement(_fit_and_sum(NumpyBackend()), _fit_and_sum(backend), backend.precision)


def _fit_and_sum(backend: Backend) -> dict[str, np.ndarray]:
    random, upload = np.random.default_rng(0), backend.to_device
    x, noise = random.normal(size=(3, 2, 41)), random.normal(size=(3, 41))
    count = upload(np.array([40, 33, 20], dtype=np.int32))
    forms = (Form((0,), 1), Form((0, 1), 1))
    selection = backend.select_models(
        Samples(upload(x), upload(x[:, 0] + noise), count),
        ModelSearch(forms, (0.7, 2.0), tolerance=math.inf),
        upload(np.ones((3, 2), dtype=bool)),
    )
    results = {
        "model weights": selection.weight,
        "local fits": selection.average,
        "sums": backend.ordered_sum(upload(x)),
    }
    return {name: backend.to_host(values) for name, values in results.items()}


@cache
def _log_once(level: int, message: str) -> None:
    log.log(level, message)
