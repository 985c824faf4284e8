"""Compile every kernel to machine code with NVIDIA's own compilers. Neither needs a GPU."""

import importlib.util
import re
import shutil
import subprocess
from dataclasses import dataclass

import pytest

from gpuens.backends import cuda_kernels
from gpuens.backends.base import Form, ModelSearch
from gpuens.backends.cuda_kernels import BLOCK_THREADS, KernelBuild, fit_build, kernel_folder
from gpuens.models.local_regression import PUBLISHED_SPANS
from tests.backends.declared import ALL_IN_ONE, KERNELS
from tests.tools import need

# Of one multiprocessor of sm_80 or sm_90. sm_90 has more shared memory.
MAX_WARPS, MAX_BLOCKS, REGISTERS, SHARED_BYTES = 64, 32, 65_536, 164 << 10
MAX_STACK_BYTES = 512
CUPY_OPTIONS = ("-ftz=true", "--device-as-default-execution-space")  # which it adds to ours


def fit(
    size, degree, variance=True, rows=40, precision="float64", spans=PUBLISHED_SPANS, **settings
):
    form = Form(tuple(range(size)), degree)
    search = ModelSearch((form,), spans, wants_variance=variance, **settings)
    return fit_build(form, search, rows, precision)


FIXED = [build for build in vars(cuda_kernels).values() if isinstance(build, KernelBuild)]
ONE_OF_EACH = [ALL_IN_ONE, *FIXED, fit(2, 1)]
LOCAL_FITS = [
    *(fit(size, 1, variance) for size in (1, 2, 3) for variance in (False, True)),
    *(fit(size, 2) for size in (1, 2, 3)),
    fit(3, 1, False, rows=120),
    fit(3, 1, False, precision="float32"),
    fit(3, 1, kernel="tricube"),
    fit(3, 1, spans=(2.0,)),
    fit(8, 1, False, rows=120),
    fit(8, 2, rows=512),
]


def label(build):
    return "-".join([build.name, *build.definitions])


@dataclass(frozen=True)
class Resources:
    """What ptxas says that a kernel takes: registers and stack a thread, shared memory a block."""

    registers: int
    stack_bytes: int
    spilled_bytes: int
    shared_bytes: int

    @property
    def occupancy(self):
        """The share of a multiprocessor's warps that blocks of BLOCK_THREADS can fill."""
        warps_a_block = BLOCK_THREADS // 32
        # A thread's registers come in eights, from the quarter of the file that its warp runs on.
        warps = 4 * (REGISTERS // 4 // (32 * -(-self.registers // 8) * 8))
        by_memory = SHARED_BYTES // (self.shared_bytes + 1024)  # the driver keeps 1 kB a block
        blocks = min(MAX_BLOCKS, min(warps, MAX_WARPS) // warps_a_block, by_memory)
        return blocks * warps_a_block / MAX_WARPS


def resources_in(log):
    def number(before, text):
        return max(map(int, re.findall(rf"(\d+) {before}", text)), default=0)

    words = "registers", "bytes (?:stack frame|cumulative stack)", "bytes spill", "bytes smem"
    return {
        text.partition("'")[0]: Resources(*(number(before, text) for before in words))
        for text in log.split("Compiling entry function '")[1:]
    }


def compile_with_nvrtc(build, architecture):
    """Compile with no warning, and return each kernel's resources."""
    need(importlib.util.find_spec("cupy"), "CuPy is not installed")
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(build.source, f"{build.name}.cu", [], [])
    options = [*build.options, f"-arch=sm_{architecture}", *CUPY_OPTIONS, "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    log = nvrtc.getProgramLog(program)
    assert nvrtc.getCUBIN(program)
    assert f"sm_{architecture}" in log
    assert "warning" not in log, log
    return resources_in(log)


def test_every_file_is_covered():
    files = {file.stem for file in kernel_folder().glob("*.cu")}
    assert {build.name for build in ONE_OF_EACH} == {ALL_IN_ONE.name, *files}


@pytest.mark.parametrize(
    ("registers", "shared_bytes", "warps"),
    [(32, 0, 64), (80, 0, 24), (81, 0, 20), (168, 0, 12), (32, 40 << 10, 16)],
)
def test_occupancy_from_a_log(registers, shared_bytes, warps):
    log = f"""ptxas info    : Compiling entry function 'k' for 'sm_80'
        24 bytes stack frame, 0 bytes spill stores, 8 bytes spill loads
        ptxas info    : Used {registers} registers, {shared_bytes} bytes smem, 400 bytes cmem[0]"""
    assert resources_in(log) == {"k": Resources(registers, 24, 8, shared_bytes)}
    assert resources_in(log)["k"].occupancy == warps / 64


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [80, 90])
def test_all_but_the_local_fits_fill_a_third_of_a_gpu_and_spill_nothing(architecture):
    """The default method has no local fit, so these are all of its kernels."""
    kernels = {}
    for build in (ALL_IN_ONE, *FIXED):
        kernels |= compile_with_nvrtc(build, architecture)
    assert kernels.keys() == {*KERNELS, *(build.name for build in FIXED)}
    assert not {name: used for name, used in kernels.items() if used.occupancy < 0.33}
    assert not {name: used for name, used in kernels.items() if used.spilled_bytes}
    assert not {name: used for name, used in kernels.items() if used.stack_bytes > MAX_STACK_BYTES}


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize("build", LOCAL_FITS, ids=label)
def test_the_local_fits_spill_nothing(build, architecture):
    assert compile_with_nvrtc(build, architecture)[build.name].spilled_bytes == 0


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [75, 120])
@pytest.mark.parametrize("build", [*ONE_OF_EACH, fit(4, 2)], ids=label)
def test_the_oldest_and_newest_architectures(build, architecture):
    assert compile_with_nvrtc(build, architecture)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
@pytest.mark.parametrize("build", ONE_OF_EACH, ids=label)
def test_nvcc_compiles_them_too(build, tmp_path):
    (source := tmp_path / "kernels.cu").write_text(build.source)
    command = ["nvcc", "-ptx", "-arch=sm_80", *build.options, source, "-o", tmp_path / "k.ptx"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
