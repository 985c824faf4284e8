"""Pick a back end by name."""

import logging
from functools import cache

from gpuens.backends.interface import Backend
from gpuens.backends.numpy_backend import NumpyBackend
from gpuens.errors import InputError, suggestion

BACKENDS = ("auto", "cpu", "numpy")
NOT_COMPILED = (
    "gpuens was installed without its compiled kernels. Install GCC or Clang and the Python "
    "headers, then install gpuens again."
)

log = logging.getLogger(__name__)


def choose_backend(name: str) -> Backend:
    if name not in BACKENDS:
        raise InputError(f"There is no back end '{name}'. {suggestion(name, BACKENDS)}")
    if name == "numpy":
        return NumpyBackend()
    try:
        from gpuens.backends.cpu_backend import CpuBackend
    except ImportError as error:
        if name == "cpu":
            raise InputError(f"The cpu back end is missing: {NOT_COMPILED}") from error
        _warn_once(f"Running on the much slower numpy back end: {NOT_COMPILED}")
        return NumpyBackend()
    return CpuBackend()


@cache
def _warn_once(message: str) -> None:
    log.warning(message)
