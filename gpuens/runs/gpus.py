"""Decide whether this machine's GPUs take part in a run, and make one ready for a method."""

import hashlib
import logging
import os
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from gpuens import __version__
from gpuens.archive.size import MEMBER_BYTES
from gpuens.archive.tiling import Block
from gpuens.backends.base import Precision
from gpuens.backends.select import asks_for_gpu, count_gpus, try_gpu
from gpuens.models.method_check import MethodCheck
from gpuens.predictors.folds import DROPPED_SHARE
from gpuens.runs.gpu_faults import gpu_error
from gpuens.runs.tasks import Plan

# Rough costs on one core. The members' includes storing them.
MEMBER_SECONDS = 10e-9
FORECAST_SECONDS = 15e-6
FORECAST_SECONDS_BY_METHOD = {"multimodel": 60e-6, "pcr": 40e-6, "zscore": 200e-6}
# Before a GPU's first task, with its kernels still to be compiled, and with them in CuPy's cache.
# NVRTC takes about half of the first over blend's kernels. The rest is a guess.
COLD_START_SECONDS = 15.0
WARM_START_SECONDS = 4.0

log = logging.getLogger(__name__)


def gpus_to_use(backend: str, plan: Plan, blocks: list[Block], cores: int) -> int:
    """Count the GPUs that should work on these blocks, under the back end with that name.

    `auto` takes none if the `cores` would finish before a GPU could start.
    """
    if backend == "cuda":
        return max(1, _usable(count_gpus()))  # with none, its self-check will say why
    if backend != "auto":
        return 0
    seconds = cpu_seconds(plan, blocks) / cores
    if seconds < WARM_START_SECONDS or (seconds < COLD_START_SECONDS and not _is_compiled(plan)):
        return 0
    return _usable(count_gpus())


def cpu_seconds(plan: Plan, blocks: list[Block]) -> float:
    """Estimate, from their size alone, the time that one core takes over these blocks."""
    config = plan.config
    share = sum(block.size for block in blocks) / sum(block.size for block in plan.tiling.blocks)
    members = (
        share * plan.member_bytes / MEMBER_BYTES * (DROPPED_SHARE if config.repeat_shape else 1)
    )
    fitting = FORECAST_SECONDS_BY_METHOD.get(config.method.name, FORECAST_SECONDS)
    return members * (MEMBER_SECONDS + fitting / config.settings.members)


def warm_up(backend: str, precision: Precision, check: MethodCheck) -> None:
    """Compile and check a method's kernels on a GPU's worker, and note that they are cached."""
    if asks_for_gpu(backend):
        if isinstance(cause := try_gpu(precision, check), str):
            raise gpu_error(cause, backend)
        with suppress(OSError, RuntimeError):
            _compiled_marker(check, precision).touch()


def _is_compiled(plan: Plan) -> bool:
    check, precision = MethodCheck.of(plan.config.method), plan.config.precision
    with suppress(OSError, RuntimeError):  # the latter if the user has no home
        return _compiled_marker(check, precision).is_file()
    return False


def _compiled_marker(check: MethodCheck, precision: Precision) -> Path:
    """Name an empty file in CuPy's cache, so that the two are deleted together."""
    folder = os.environ.get("CUPY_CACHE_DIR") or Path("~/.cupy/kernel_cache").expanduser()
    digest = hashlib.sha256(f"{check.description} {precision}".encode()).hexdigest()[:16]
    return Path(folder) / f"gpuens-{__version__}-{digest}"


def _usable(gpus: int) -> int:
    if gpus > 1 and not find_spec("dask_cuda"):
        log.warning(f"Using one of {gpus} GPUs. To use them all: pip install dask-cuda")
        return 1
    return gpus
