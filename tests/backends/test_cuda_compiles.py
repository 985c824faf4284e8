"""Compile every kernel to machine code with NVIDIA's own compilers. Neither needs a GPU."""

import importlib.util
import re
import shutil
import subprocess

import pytest

from gpuens.backends import cuda_kernels
from gpuens.backends.base import Form
from gpuens.backends.cuda_kernels import fit_build, kernel_folder, selection_build
from tests.tools import need


def fit(size, degree, variance=True, rows=40, kernel="bisquare", precision="float64"):
    return fit_build(Form(tuple(range(size)), degree), kernel, variance, rows, precision)


OTHERS = [
    cuda_kernels.STATION_INDEX,
    cuda_kernels.MIXTURE_CDF,
    cuda_kernels.DRAW,
    cuda_kernels.ORDERED_PRODUCT,
    selection_build("float64"),
    selection_build("float32"),
]
HOT = [
    *OTHERS,
    *(fit(size, 1, variance) for size in (1, 2, 3) for variance in (False, True)),
    *(fit(size, 2) for size in (1, 2, 3)),
    fit(3, 1, False, rows=120),
    fit(3, 1, False, precision="float32"),
    fit(3, 1, kernel="tricube"),
    fit(8, 1, False, rows=120),
    fit(8, 2, rows=512),
]


def label(build):
    return "-".join([build.name, *build.definitions])


def compile_with_nvrtc(build, architecture):
    need(importlib.util.find_spec("cupy"), "CuPy is not installed")
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(build.source, f"{build.name}.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, [*build.options, f"-arch=sm_{architecture}", "--ptxas-options=-v", "-ftz=true"]
        )
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    assert build.name.encode() in nvrtc.getCUBIN(program)
    return nvrtc.getProgramLog(program)


def test_every_file_is_covered():
    assert {build.name for build in HOT} == {file.stem for file in kernel_folder().glob("*.cu")}


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize("build", HOT, ids=label)
def test_hot_kernels_spill_no_register(build, architecture):
    log = compile_with_nvrtc(build, architecture)
    assert set(re.findall(r"(\d+) bytes spill (?:stores|loads)", log)) == {"0"}, log
    assert "warning" not in log


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [75, 120])
@pytest.mark.parametrize("build", [*OTHERS, fit(2, 1), fit(4, 2)], ids=label)
def test_the_oldest_and_newest_architectures(build, architecture):
    assert f"sm_{architecture}" in compile_with_nvrtc(build, architecture)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
@pytest.mark.parametrize("build", [*OTHERS[:-1], fit(2, 1), fit(2, 2)], ids=label)
def test_nvcc_compiles_them_too(build, tmp_path):
    source = kernel_folder() / f"{build.name}.cu"
    command = ["nvcc", "-cubin", "-arch=sm_80", *build.options, source, "-o", tmp_path / "k.cubin"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
