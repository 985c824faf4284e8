"""Compile CUDA source with the shim, and launch its kernels in a process of their own."""

import os
import platform
import re
import shutil
import struct
import subprocess
import tempfile
import threading
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np

from gpuens.backends.cuda_kernels import BLOCK_THREADS
from tests.backends.declared import ALL_IN_ONE, KERNELS

SERVER = Path(__file__).with_name("launch_server.cpp")
SANITIZERS = {
    "address": ["-fsanitize=address,undefined,bounds-strict", "-fno-sanitize-recover=all"],
    "thread": ["-fsanitize=thread"],
}


class KernelError(RuntimeError):
    pass


class Program:
    """The kernels of one `KernelBuild`, compiled into `folder`. Close it after use."""

    def __init__(self, build, sanitizer, folder):
        source = Path(tempfile.mkdtemp(dir=folder), "kernels.cu")
        source.write_text(build.source)
        self._names = re.findall(
            r"__global__ void (?:__launch_bounds__\(.*\)\s+)?(\w+)", build.source
        )
        self._program, self._report = source.with_suffix(""), source.with_suffix(".log")
        definitions = f'-DSOURCE="{source}"', f"-DENTRIES={','.join(self._names)}"
        # Compiling takes far longer than running, and a sanitized kernel compiles fastest with -Og.
        options = "-Og", *SANITIZERS[sanitizer], *build.options, *definitions
        subprocess.run(["g++", *options, SERVER, "-o", self._program], check=True)
        self._process = None

    def close(self):
        if self._process:
            self._process.communicate()
            self._process = None

    def launch(self, name, blocks, threads, shared_bytes, arguments):
        """Run a kernel on NumPy scalars and arrays. Return the arrays it wrote, by position."""
        message = [struct.pack("2q", self._names.index(name), len(arguments))]
        for argument in arguments:
            code = isinstance(argument, np.ndarray) << 16 | ord(argument.dtype.kind) << 8
            message += [struct.pack("2q", code | argument.itemsize, argument.nbytes)]
            message += [argument.tobytes()]
        self._process = self._process or self._start()
        with suppress(BrokenPipeError):  # its report says why
            self._process.stdin.write(b"".join(message))
            self._process.stdin.write(struct.pack("3q", blocks, threads, shared_bytes))
            self._process.stdin.flush()
        return {
            position: np.frombuffer(self._read(array.nbytes), array.dtype).reshape(array.shape)
            for position, array in enumerate(arguments)
            if isinstance(array, np.ndarray) and self._read(1) == b"\1"
        }

    def _start(self):
        with self._report.open("w") as report:
            return subprocess.Popen(
                [*_without_address_randomization(), self._program],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=report,
                env=os.environ | {"TSAN_OPTIONS": "halt_on_error=1"},
            )

    def _read(self, size):
        if len(reply := self._process.stdout.read(size)) < size:
            self.close()
            raise KernelError(self._report.read_text()[:4000])
        return reply


@cache
def _without_address_randomization():
    """Older sanitizers cannot start under the address randomization of newer Linux kernels."""
    prefix = ["setarch", platform.machine(), "-R"]
    if shutil.which("setarch") and not subprocess.run([*prefix, "true"]).returncode:
        return prefix
    return []


@contextmanager
def sanitized(sanitizer):
    """Make the cuda back end run gpuens's own kernels under a sanitizer. Yield their names.

    CuPy, on the emulated GPU, still holds the arrays and runs the array code.
    """
    import cupy

    from gpuens.backends import cuda

    @cache
    def program_of(build):
        program = Program(build, sanitizer, folder)
        cleanup.callback(program.close)
        return program

    def compiled(build):
        def launch(grid, block, arguments, shared_mem):
            launched.add(build.name)
            arrays = [argument for argument in arguments if isinstance(argument, cupy.ndarray)]
            assert all(array.flags.c_contiguous for array in arrays)
            on_host = [
                a.get() if isinstance(a, cupy.ndarray) else np.array(a)[()] for a in arguments
            ]
            with one_at_a_time:
                program = program_of(ALL_IN_ONE if build.name in KERNELS else build)
                written = program.launch(build.name, *grid, *block, shared_mem, on_host)
            for position, array in written.items():
                arguments[position].set(array)

        return launch

    launched, one_at_a_time = set(), threading.Lock()
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="gpu_shim_"))
        cleanup.enter_context(patch.object(cuda, "_compiled", compiled))
        # The shim sees races only within a block. With one block, its teams also take item after
        # item, and use their scratch arrays again.
        cleanup.enter_context(patch.object(cuda.CudaBackend, "max_threads", BLOCK_THREADS))
        yield launched
