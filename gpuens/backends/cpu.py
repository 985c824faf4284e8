"""The `cpu` back end: the headers in `kernels/`, compiled for SIMD."""

import math
import os
import struct
from functools import cache
from typing import Any

import _gpuens_cpu
import numpy as np

from gpuens.backends.base import (
    KERNELS,
    Array,
    Backend,
    Form,
    Kernel,
    ModelSearch,
    Samples,
    Selection,
    Summary,
    form_table,
)
from gpuens.backends.kernels import KernelFunction, Launch
from gpuens.errors import InputError

INSTRUCTION_SET_VARIABLE = "GPUENS_INSTRUCTION_SET"


def instruction_sets() -> list[str]:
    """List the compiled instruction sets that this processor can run, widest first."""
    return [build.name for build in _gpuens_cpu.runnable_builds()]


class CpuBackend(Backend):
    """Runs the compiled kernels on NumPy arrays, by default with the widest instruction set."""

    name = "cpu"
    holds_every_estimate = False

    def __init__(self, instruction_set: str | None = None) -> None:
        builds = {build.name: build for build in _gpuens_cpu.runnable_builds()}
        wanted = instruction_set or os.environ.get(INSTRUCTION_SET_VARIABLE) or next(iter(builds))
        if wanted not in builds:
            raise InputError(
                f"{INSTRUCTION_SET_VARIABLE} is '{wanted}', but this processor runs only "
                f"{', '.join(builds)}."
            )
        self.detail = wanted
        self.kernels = builds[wanted]

    def launch(self, launch: Launch) -> None:
        fields = []
        for value in launch.values:
            is_array = isinstance(value, np.ndarray)
            fields += [value.ctypes.data, *value.shape] if is_array else [value]
        self.kernels.run(launch.kernel.struct, _layout(launch.kernel).pack(*fields), launch.items)

    def ordered_product(self, left: Array, right: Array) -> Array:
        *leading, rows, inner = left.shape
        batches, columns = math.prod(leading), right.shape[-1]
        out = np.empty((batches, rows, columns))
        self.kernels.ordered_product(
            _doubles(left).reshape(batches, rows, inner),
            _doubles(right).reshape(batches, inner, columns),
            out,
        )
        return out.reshape(*leading, rows, columns)

    def local_fit(
        self, samples: Samples, spans: tuple[float, ...], degree: int, kernel: Kernel
    ) -> tuple[Array, Array]:
        cases, predictors, rows = samples.x.shape
        summary = np.empty((cases, len(spans), len(Summary)))
        estimates = np.empty((cases, len(spans), rows))
        self.kernels.local_fit(
            _doubles(samples.x),
            _doubles(samples.y),
            _integers(samples.count),
            samples.queries,
            _doubles(spans),
            KERNELS.index(kernel),
            form_table((Form(tuple(range(predictors)), degree),)),
            summary,
            estimates,
        )
        return summary, estimates

    def select_models(self, samples: Samples, search: ModelSearch, allowed: Array) -> Selection:
        cases, rows = samples.y.shape
        selection = Selection(
            summary=np.empty((cases, search.candidates, len(Summary))),
            weight=np.empty((cases, search.candidates)),
            average=np.empty((cases, rows)) if search.wants_average else None,
        )
        self.kernels.select_models(
            _doubles(samples.x),
            _doubles(samples.y),
            _integers(samples.count),
            _doubles(search.spans),
            KERNELS.index(search.kernel),
            search.wants_variance,
            form_table(search.forms),
            np.ascontiguousarray(allowed),
            search.tolerance,
            selection.summary,
            selection.weight,
            selection.average,
        )
        return selection


@cache
def _layout(kernel: KernelFunction[Any]) -> struct.Struct:
    """Describe a kernel's struct, in which an array is a pointer and a shape, padded to 8 bytes."""
    codes = [
        f"P{len(field.dimensions)}i0P" if field.dimensions else field.dtype.char
        for field in kernel.fields
    ]
    return struct.Struct("".join(codes) + "0P")


def _doubles(array: Array) -> Array:
    return np.ascontiguousarray(array, dtype=np.float64)


def _integers(array: Array) -> Array:
    return np.ascontiguousarray(array, dtype=np.int32)
