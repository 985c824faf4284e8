"""Every compiled back end that this machine can run, a real GPU included."""

import os

import pytest

from gpuens.backends.numpy import NumpyBackend
from gpuens.backends.select import checked_gpu

try:
    from gpuens.backends.cpu import CpuBackend, instruction_sets
except ImportError:
    if os.environ.get("GPUENS_CI"):
        raise
    INSTRUCTION_SETS = []
else:
    INSTRUCTION_SETS = instruction_sets()

GPU = checked_gpu("float64")
HAS_GPU = not isinstance(GPU, str)
NO_GPU = pytest.mark.skipif(not HAS_GPU, reason=f"no real GPU: {GPU}"[:60])

COMPILED = [
    *(pytest.param(CpuBackend(name), id=name) for name in INSTRUCTION_SETS),
    pytest.param(GPU, id="cuda", marks=NO_GPU),
]
EVERY_BACKEND = [pytest.param(NumpyBackend(), id="numpy"), *COMPILED]
NAMES = ["numpy", "cpu"] if INSTRUCTION_SETS else ["numpy"]
