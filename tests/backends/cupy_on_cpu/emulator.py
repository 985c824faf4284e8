"""Run a function or a command on the emulated GPU."""

import importlib.util
import json
import multiprocessing
import os
import platform
import resource
import shutil
import tempfile
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from unittest.mock import patch

import cloudpickle

from .build import TOOL, build_mock, cache_folder
from .trace import DeviceWork

MEMORY = 40 << 30


def why_unavailable():
    """Return what this machine lacks, or None."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64") or not shutil.which("gcc"):
        return "the emulated GPU needs gcc on x86-64 Linux"
    if not importlib.util.find_spec("cupy") or not importlib.util.find_spec("nvidia.cuda_nvcc"):
        return "the emulated GPU needs the dev extra"
    return None


def environment(trace=None, *, dry=False, memory=MEMORY, devices=1, exclusive=False):
    """Return the variables under which every Python process gets the emulated GPU.

    What the processes ask of the device is appended to the file `trace`. README.md has the options.
    """
    settings = {"dry": dry, "memory": memory, "devices": devices, "exclusive": exclusive}
    settings |= {"folder": str(build_mock()), "trace": trace and str(Path(trace).resolve())}
    if trace:
        Path(trace).touch()
    python_path = filter(None, (str(TOOL / "hook"), os.environ.get("PYTHONPATH")))
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(python_path),
        "CUPY_ON_CPU_SETTINGS": json.dumps(settings),
        "CUPY_COMPILE_WITH_PTX": "1",
        "CUPY_CACHE_DIR": str(cache_folder() / "ptx"),
    }


class EmulatedGpu:
    """A process that has the emulated GPU, and that is kept for call after call.

    The mock cannot be unloaded, so in the tests' own process `auto` would take it ever after.
    """

    def __init__(self, **options):
        self._options, self._process = options, None
        self._folder = tempfile.TemporaryDirectory(prefix="cupy_on_cpu_")
        self._trace = Path(self._folder.name, "trace")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._process:
            self._process.shutdown()
        self._folder.cleanup()

    def run(self, function, /, *arguments, **keywords):
        """Call any function, even a lambda, in that process. Return or raise what it does."""
        self._process = self._process or _start(environment(self._trace, **self._options))
        self._trace.write_text("")
        call = cloudpickle.dumps((function, arguments, keywords))
        try:
            return self._process.submit(_call, call).result()
        except BrokenProcessPool:  # a device fault, which is described on standard error
            self._process = None
            raise

    @property
    def work(self):
        """What the last call asked of the device."""
        return DeviceWork.read(self._trace)


def _start(variables):
    process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with patch.dict(os.environ, variables):  # the first call starts it; a fault is to leave no core
        process.submit(resource.setrlimit, resource.RLIMIT_CORE, (0, 0)).result()
    return process


def _call(call):
    function, arguments, keywords = cloudpickle.loads(call)
    try:
        return function(*arguments, **keywords)
    except Exception as error:
        if not type(error).__module__.startswith(("cupy", "cuda")):
            raise
        # Most of CuPy's errors cannot be unpickled.
        plain = MemoryError if isinstance(error, MemoryError) else RuntimeError
        raise plain(str(error)) from error
