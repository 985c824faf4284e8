"""Cross-compile the cpu back end's kernels, and send them its calls."""

import mmap
import re
import subprocess
import threading
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

from gpuens.backends import cpu

COMPILER, EMULATOR = "aarch64-linux-gnu-g++", "qemu-aarch64"
PROJECT = Path(__file__).parents[3]
SOURCES = PROJECT / "kernels" / "cpu"
SHARED_BYTES = 1 << 30  # of a sparse file


def compile_program(folder):
    """Compile the kernels with the options that CMakeLists.txt gives them. Return the program."""
    for header in re.findall(r"<(nanobind/.*)>", (SOURCES / "module.cpp").read_text()):
        (folder / header).parent.mkdir(parents=True, exist_ok=True)
        (folder / header).touch()
    cmake = (PROJECT / "CMakeLists.txt").read_text()
    settings = " ".join(re.findall(r"target_compile_options\((.*?)\)", cmake, re.S))
    options = [*re.findall(r"(?<= )-\S+", settings), "-DGPUENS_INSTRUCTION_SET=baseline", "-Werror"]
    bindings = ["-include", Path(__file__).with_name("bindings.hpp"), f"-I{folder}"]
    objects = []
    for source in SOURCES.glob("*.cpp"):
        objects.append(folder / f"{source.stem}.o")
        own = bindings if source.stem == "module" else options
        subprocess.run([COMPILER, "-std=c++17", *own, "-c", source, "-o", objects[-1]], check=True)
    subprocess.run([COMPILER, "-static", *objects, "-o", folder / "kernels"], check=True)
    return folder / "kernels"


class RemoteBuild:
    """Has the methods of `_gpuens_cpu.Build`. Arrays pass through a file that both sides map."""

    def __init__(self, process, memory):
        self._process, self._memory = process, memory
        address, self.name = process.stdout.readline().split()
        self._address, self._copies, self._used = int(address), [], 0
        self.lock = threading.RLock()

    def __getattr__(self, name):
        return partial(self._call, name)

    def share(self, array):
        """Copy an array into the file until the next call is over, and return its address there."""
        assert array.flags.c_contiguous
        copy = np.ndarray(array.shape, array.dtype, self._memory, self._used)
        copy[...] = array
        self._copies.append((array, copy))
        address = self._address + self._used
        self._used += -(-array.nbytes // 16) * 16
        return address

    def _words(self, value):
        if isinstance(value, bytes):
            value = np.frombuffer(value, np.uint8)
        if isinstance(value, np.ndarray):
            return [self.share(value), value.itemsize, *value.shape]
        return [int(value) if isinstance(value, bool) else value]

    def _call(self, name, *arguments):
        with self.lock:
            words = [word for argument in arguments for word in self._words(argument)]
            print(name, *words, file=self._process.stdin, flush=True)
            reply = self._process.stdout.readline()
            copies, self._copies, self._used = self._copies, [], 0
            if reply != "\n":
                raise ValueError(reply.strip() or f"{name} crashed")
            for array, copy in copies:
                if array.flags.writeable:
                    array[...] = copy


def _launch(backend, launch):
    """Do as `CpuBackend.launch` does, with the addresses of the arrays' copies."""
    build, fields = backend.kernels, []
    with build.lock:
        for value in launch.values:
            fields += [build.share(value), *value.shape] if np.ndim(value) else [value]
        build.run(launch.kernel.struct, cpu._layout(launch.kernel).pack(*fields), launch.items)


@contextmanager
def on_arm(program):
    """Make the cpu back ends that are created meanwhile run that program's kernels."""
    with (path := program.with_name("memory")).open("w+b") as file:
        file.truncate(SHARED_BYTES)
        memory = mmap.mmap(file.fileno(), 0)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([EMULATOR, program, path], **pipes) as process:
        build = RemoteBuild(process, memory)
        with (
            patch.object(cpu._gpuens_cpu, "runnable_builds", lambda: [build]),
            patch.object(cpu.CpuBackend, "launch", _launch),
        ):
            yield
    path.unlink()
