"""Every compiled back end that this machine can run."""

import os

import pytest

from gpuens.backends.numpy_backend import NumpyBackend

try:
    from gpuens.backends.cpu_backend import CpuBackend, instruction_sets
except ImportError:
    if os.environ.get("CI"):
        raise
    INSTRUCTION_SETS = []
else:
    INSTRUCTION_SETS = instruction_sets()

COMPILED = [pytest.param(CpuBackend(name), id=name) for name in INSTRUCTION_SETS]
EVERY_BACKEND = [pytest.param(NumpyBackend(), id="numpy"), *COMPILED]
NAMES = ["numpy", "cpu"] if INSTRUCTION_SETS else ["numpy"]
