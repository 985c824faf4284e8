"""Compile a .cu file with the shim, and launch it in a process of its own."""

import atexit
import os
import platform
import shutil
import struct
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

# Compiling takes far longer than running, and a sanitized kernel compiles fastest with -Og.
SANITIZERS = {
    "none": ["-O2"],
    "address": ["-Og", "-fsanitize=address,undefined,bounds-strict", "-fno-sanitize-recover=all"],
    "thread": ["-Og", "-fsanitize=thread"],
}
FOLDER = Path(tempfile.mkdtemp(prefix="gpu_shim_"))
atexit.register(shutil.rmtree, FOLDER)


class KernelError(RuntimeError):
    pass


@cache
def _program(source, options, name, sanitizer):
    folder = Path(tempfile.mkdtemp(dir=FOLDER))
    (folder / "kernel.cu").write_text(source)
    server = Path(__file__).with_name("launch_server.cpp")
    definitions = f'-DSOURCE="{folder / "kernel.cu"}"', f"-DENTRY={name}"
    command = ["g++", *SANITIZERS[sanitizer], *options, *definitions, server, "-o", folder / name]
    subprocess.run(command, check=True)
    return folder / name


class HostKernel:
    def __init__(self, source, options, name, sanitizer):
        self.command = [_program(source, tuple(options), name, sanitizer)]
        if sanitizer != "none" and shutil.which("setarch"):
            # Older sanitizers cannot start under the address randomization of newer kernels.
            unrandomized = ["setarch", platform.machine(), "-R"]
            if subprocess.run([*unrandomized, "true"], capture_output=True).returncode == 0:
                self.command = unrandomized + self.command

    def launch(self, blocks, threads, shared_bytes, arguments):
        """`arguments` are NumPy scalars and arrays; the arrays are changed in place."""
        message = [struct.pack("4q", blocks, threads, shared_bytes, len(arguments))]
        arrays = [argument for argument in arguments if isinstance(argument, np.ndarray)]
        assert all(array.flags.c_contiguous for array in arrays)
        for argument in arguments:
            code = isinstance(argument, np.ndarray) << 16 | ord(argument.dtype.kind) << 8
            message += [struct.pack("2q", code | argument.itemsize, argument.nbytes)]
            message += [argument.tobytes()]
        environment = os.environ | {"TSAN_OPTIONS": "halt_on_error=1"}
        done = subprocess.run(
            self.command, input=b"".join(message), capture_output=True, env=environment
        )
        if done.returncode or not done.stdout:
            raise KernelError(done.stderr.decode()[:4000])
        offset = 1
        for array in arrays:
            reply = done.stdout[offset : offset + array.nbytes]
            if reply != array.tobytes():
                array[...] = np.frombuffer(reply, array.dtype).reshape(array.shape)
            offset += array.nbytes
