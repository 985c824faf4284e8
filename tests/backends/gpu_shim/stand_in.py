"""A stand-in for CuPy whose arrays are array-api-strict's, on its second device.

They refuse to mix with host arrays or to be read as NumPy's, and they have nothing that the array
API standard lacks. Every call is recorded, to be checked against the real CuPy.
"""

import importlib.util
import sys
from collections import Counter
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from unittest.mock import patch

import array_api_strict as strict
import numpy as np

from gpuens.backends import select
from tests.backends.gpu_shim.host_kernels import HostKernel

DEVICE = strict.Device("device1")


def memory_of(array):
    assert array.device == DEVICE, "a host array was given where a device array belongs"
    return array._array


class Recorder:
    """Passes attributes through, and notes each call's dotted name, arity and keywords."""

    def __init__(self, target, name, calls):
        self._target, self._name, self._calls = target, name, calls

    def __getattr__(self, name):
        value, dotted = getattr(self._target, name), f"{self._name}.{name}"
        if callable(value) or isinstance(value, SimpleNamespace):
            return Recorder(value, dotted, self._calls)
        self._calls[dotted, None, ()] += 1
        return value

    def __call__(self, *arguments, **keywords):
        self._calls[self._name, len(arguments), tuple(keywords)] += 1
        return self._target(*arguments, **keywords)


class StandIn:
    def __init__(self, sanitizer="none", free_bytes=8 << 30):
        self.sanitizer, self.free_bytes = sanitizer, free_bytes
        self.largest_allocation, self.allocations = free_bytes, []
        self.calls, self.launches, self.downloads = Counter(), Counter(), []
        self.edit_source = lambda source: source

    def _empty(self, shape, dtype):
        array = strict.zeros(shape, dtype=dtype, device=DEVICE)
        self.allocations.append(memory_of(array).nbytes)
        if self.allocations[-1] > self.largest_allocation:
            raise MemoryError("out of memory on the stand-in device")
        memory_of(array).view(np.uint8)[...] = 0xFF  # NaN, so that reading it unwritten shows
        return array

    def _contiguous(self, array, dtype=None):
        converted = memory_of(strict.astype(array, dtype or array.dtype, copy=False))
        return strict.asarray(np.ascontiguousarray(converted), device=DEVICE)

    def _download(self, array, out=None):
        self.downloads.append(array.shape)
        out = np.empty_like(memory_of(array)) if out is None else out
        out[...] = memory_of(array)
        return out

    def _module(self, code, options):
        def get_function(name):
            def launch(grid, block, arguments, shared_mem):
                self.launches[name] += 1
                plain = [np.float64(a) if isinstance(a, float) else a for a in arguments]
                plain = [a if isinstance(a, np.generic) else memory_of(a) for a in plain]
                kernel.launch(*grid, *block, shared_mem, plain)

            kernel = HostKernel(self.edit_source(code), options, name, self.sanitizer)
            return Recorder(launch, "cupy.RawKernel.__call__", self.calls)

        module = SimpleNamespace(get_function=get_function)
        return Recorder(module, "cupy.RawModule", self.calls)

    def _modules(self):
        properties = {"name": b"CPU stand-in", "major": 8, "minor": 0, "totalGlobalMem": 8 << 30}
        runtime = SimpleNamespace(
            getDevice=lambda: 0,
            getDeviceCount=lambda: 1,
            getDeviceProperties=lambda device: properties,
            driverGetVersion=lambda: 0,
            runtimeGetVersion=lambda: 0,
            memGetInfo=lambda: (self.free_bytes, self.free_bytes),
        )
        pool = Recorder(SimpleNamespace(free_bytes=lambda: 0), "cupy.cuda.MemoryPool", self.calls)
        cupy = SimpleNamespace(
            RawModule=self._module,
            asarray=lambda array: strict.asarray(np.array(array), device=DEVICE),
            ascontiguousarray=self._contiguous,
            asnumpy=self._download,
            empty=self._empty,
            full=lambda shape, value, dtype: strict.full(shape, value, dtype=dtype, device=DEVICE),
            get_default_memory_pool=lambda: pool,
            cuda=SimpleNamespace(runtime=runtime, Stream=SimpleNamespace(ptds=nullcontext())),
            **{name: getattr(strict, name) for name in ("float32", "float64", "int32", "int64")},
            bool_=strict.bool,
            uint16=strict.uint16,
        )
        namespace = Recorder(strict, "array_api_compat.cupy", self.calls)
        return {
            "cupy": Recorder(cupy, "cupy", self.calls),
            "cupyx": Recorder(SimpleNamespace(empty_pinned=np.empty), "cupyx", self.calls),
            "array_api_compat": SimpleNamespace(cupy=namespace),
        }

    @contextmanager
    def installed(self):
        """For the duration, `backend="cuda"` runs on this stand-in."""
        name = "gpuens.backends.cuda"
        specification = importlib.util.spec_from_file_location(
            name, select.__file__.replace("select.py", "cuda.py")
        )
        module, modules = importlib.util.module_from_spec(specification), self._modules()
        with patch.dict(
            sys.modules, modules | {"array_api_compat.cupy": modules["array_api_compat"].cupy}
        ):
            specification.loader.exec_module(module)
        real = sys.modules.get(name)
        sys.modules[name] = module
        select.checked_gpu.cache_clear()
        try:
            with patch.object(select, "count_gpus", lambda: 1):
                yield module
        finally:
            select.checked_gpu.cache_clear()
            del sys.modules[name]
            if real:
                sys.modules[name] = real
