"""`gpuens doctor`: what this installation can run."""

import logging
import platform
from importlib import metadata

from gpuens import __version__
from gpuens.backends.cores import available_cores
from gpuens.backends.select import NOT_COMPILED, SelfCheckError, checked_gpu, self_check
from gpuens.models.method_check import MethodCheck
from gpuens.models.registry import BUILT_IN
from gpuens.runs.gpus import warm_up

LIBRARIES = ("numpy", "pandas", "xarray", "zarr", "dask", "distributed")
GPU_LIBRARIES = ("cupy", "cupy-cuda12x", "cupy-cuda13x")
CHECKS = [MethodCheck.of(method()) for method in BUILT_IN]

log = logging.getLogger(__name__)


def diagnose() -> tuple[str, bool]:
    """Return the report, and whether all is well: a back end may be absent, but not faulty."""
    lines = [
        f"gpuens {__version__}, Python {platform.python_version()}, {platform.system()} "
        f"{platform.machine()}, {available_cores()} cores",
        ", ".join(filter(None, map(_version, (*LIBRARIES, *GPU_LIBRARIES)))),
        "",
        "numpy: ready",
        f"cpu:   {_cpu_report()}",
        f"cuda:  {_gpu_report()}",
    ]
    return "\n".join(lines), not any("faulty" in line or "are off by" in line for line in lines)


def _version(package: str) -> str | None:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return None


def _cpu_report() -> str:
    try:
        from gpuens.backends.cpu import CpuBackend, instruction_sets
    except ImportError:
        return f"missing. {NOT_COMPILED}"
    for name in instruction_sets():
        try:
            self_check(backend := CpuBackend(name))
            for check in CHECKS:
                check(backend)
        except SelfCheckError as error:
            return f"{name} is faulty: {error}"
    return (
        f"ready, using {CpuBackend().detail}; self-check passed on {', '.join(instruction_sets())}"
    )


def _gpu_report() -> str:
    if isinstance(gpu := checked_gpu("float64"), str):
        return f"not available: {gpu}"
    from gpuens.backends.cuda import describe_devices

    log.info("Checking every method on the GPU. The first time, compiling takes a minute or two.")
    methods_by_fault: dict[str, list[str]] = {}
    for check in CHECKS:
        if isinstance(fault := checked_gpu("float64", check), str):
            methods_by_fault.setdefault(fault, []).append(check.method.name)
        else:
            warm_up("cuda", "float64", check)
    verdicts = [
        f"faulty for {', '.join(methods)}: {fault}" for fault, methods in methods_by_fault.items()
    ]
    ready = f"ready, using {gpu.detail}; self-check passed for every method"
    return "\n       ".join([*(verdicts or [ready]), *describe_devices()])
