"""`gpuens doctor`: what this installation can run."""

import platform
from importlib import metadata

from gpuens import __version__
from gpuens.backends.select import NOT_COMPILED, SelfCheckError, checked_gpu, self_check
from gpuens.runs.cluster import available_cores

LIBRARIES = ("numpy", "pandas", "xarray", "zarr", "dask", "distributed")
GPU_LIBRARIES = ("cupy", "cupy-cuda12x", "cupy-cuda13x")


def diagnose() -> tuple[str, bool]:
    """Return the report, and whether all is well: a back end may be absent, but not inaccurate."""
    lines = [
        f"gpuens {__version__}, Python {platform.python_version()}, {platform.system()} "
        f"{platform.machine()}, {available_cores()} cores",
        ", ".join(filter(None, map(_version, (*LIBRARIES, *GPU_LIBRARIES)))),
        "",
        "numpy: ready",
        f"cpu:   {_cpu_report()}",
        f"cuda:  {_gpu_report()}",
    ]
    return "\n".join(lines), not any("are off by" in line for line in lines)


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
            self_check(CpuBackend(name))
        except SelfCheckError as error:
            return f"{name} is faulty: {error}"
    return (
        f"ready, using {CpuBackend().detail}; self-check passed on {', '.join(instruction_sets())}"
    )


def _gpu_report() -> str:
    if isinstance(gpu := checked_gpu("float64"), str):
        return f"not available: {gpu}"
    from gpuens.backends.cuda import describe_devices

    return "\n       ".join([f"ready, using {gpu.detail}; self-check passed", *describe_devices()])
