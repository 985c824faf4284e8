"""Choose a back end, by name or as the fastest that passes its self-check."""

import logging
import math
import threading
import warnings
from functools import cache

import numpy as np

from gpuens.backends.base import (
    Backend,
    Form,
    Mixture,
    ModelSearch,
    Precision,
    QuantileFunction,
    Samples,
    StationFolds,
)
from gpuens.backends.numpy import NumpyBackend
from gpuens.errors import InputError, suggestion

BACKENDS = ("auto", "cuda", "cpu", "numpy")
NO_CUPY = 'CuPy is not installed (pip install "gpuens[cuda12]", or cuda13)'
NOT_COMPILED = (
    "gpuens was installed without its compiled kernels. Install GCC or Clang and the Python "
    "headers, then install gpuens again."
)
SELF_CHECK_TOLERANCE = {"float64": 1e-6, "float32": 2e-3}  # relative to the largest value

log = logging.getLogger(__name__)
_first_use = threading.Lock()


def check_backend_name(name: str) -> None:
    """Raise InputError unless `name` is one of BACKENDS."""
    if name not in BACKENDS:
        raise InputError(f"There is no back end '{name}'. {suggestion(name, BACKENDS)}")


def choose_backend(name: str, precision: Precision = "float64", rows: int = 0) -> Backend:
    """Return the back end of that name, or for `auto` the first of cuda, cpu and numpy that runs.

    `auto` skips a GPU whose kernels cannot fit a regression with that many `rows`.
    """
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
            _log_once(logging.INFO if gpu == NO_CUPY else logging.WARNING, f"No GPU in use: {gpu}.")
    if precision != "float64":
        _log_once(logging.WARNING, f"Only a GPU fits in {precision}; these fits are in float64.")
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
def checked_gpu(precision: Precision) -> Backend | str:
    """Return the cuda back end if it passes its self-check, or else the reason why not."""
    try:
        with warnings.catch_warnings(action="ignore"):  # CuPy's own, about finding CUDA
            from gpuens.backends.cuda import CudaBackend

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


class SelfCheckError(RuntimeError):
    """A back end's results differ from NumPy's."""


def self_check(backend: Backend) -> None:
    """Run every kernel on a small problem, and raise SelfCheckError if it differs from NumPy."""
    expected, actual = _run_every_kernel(NumpyBackend()), _run_every_kernel(backend)
    for name, values in expected.items():
        error = np.abs(actual[name] - values).max() / np.abs(values).max()
        if not error <= SELF_CHECK_TOLERANCE[backend.precision]:
            raise SelfCheckError(f"in the self-check, its {name} are off by {error:.1e}")


def _run_every_kernel(backend: Backend) -> dict[str, np.ndarray]:
    random, upload = np.random.default_rng(0), backend.to_device
    x, noise = random.normal(size=(3, 2, 41)), random.normal(size=(3, 41))
    count = upload(np.array([40, 33, 20], dtype=np.int32))
    forms = (Form((0,), 1), Form((0, 1), 1))
    selection = backend.select_models(
        Samples(upload(x), upload(x[:, 0] + noise), count),
        ModelSearch(forms, (0.7, 2.0), leave_one_out=True, tolerance=math.inf, power=1.0),
        upload(np.ones((3, 2), dtype=bool)),
    )
    mixture = Mixture(*map(upload, (np.full_like(noise, 1 / 41), noise, np.full_like(noise, 0.5))))
    members = backend.blank_members(3, 100)
    backend.draw(
        QuantileFunction(
            upload(np.tile(np.array([0, 37, 100], dtype=np.int32), (3, 1))),
            intercept=upload(x[..., 0]),
            slope=upload(x[..., 1]),
            logit=upload(np.linspace(-3, 3, 100)),
            transform="sqrt",
        ),
        upload(np.tile([-1.0, 0.5, 9.0, 1.0], (3, 1))),
        upload(random.permuted(np.tile(np.arange(100), (3, 1)), axis=1)),
        upload(np.arange(3, dtype=np.int32)),
        members,
    )
    stations = StationFolds(
        readings=upload(x[:, None]),
        prior=upload(np.ones((3, 2))),
        train=upload(np.ones((3, 1, 41), dtype=bool)),
        target=upload(x[:, :1] + x[:, 1:]),
        year=upload(np.zeros((3, 1), dtype=np.int32)),
        power=5,
    )
    results = {
        "station indices": backend.station_index(stations)[0],
        "model weights": selection.weight,
        "local fits": selection.average,
        "probabilities": backend.mixture_cdf(mixture, upload(x[:, 0])),
        "members": members,
        "sums": backend.ordered_sum(upload(x)),
    }
    return {name: backend.to_host(values) for name, values in results.items()}


@cache
def _log_once(level: int, message: str) -> None:
    log.log(level, message)
