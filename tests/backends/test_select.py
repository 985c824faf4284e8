import sys

import pytest

from gpuens import InputError
from gpuens.backends import select
from tests.backends.builds import HAS_GPU


@pytest.fixture
def not_compiled(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpuens.backends.cpu", None)
    monkeypatch.setattr(select, "count_gpus", lambda: 0)
    select._log_once.cache_clear()


@pytest.mark.usefixtures("not_compiled")
def test_without_kernels_auto_takes_numpy_and_says_so(caplog):
    assert select.choose_backend("auto").name == "numpy"
    assert "without its compiled kernels" in caplog.text


@pytest.mark.usefixtures("not_compiled")
def test_without_kernels_cpu_is_an_error():
    with pytest.raises(InputError, match="Install GCC or Clang"):
        select.choose_backend("cpu")


def test_a_misspelt_back_end_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'numpy'"):
        select.choose_backend("nunpy")


@pytest.mark.skipif(HAS_GPU, reason="there is a GPU")
def test_cuda_without_a_gpu_is_a_clear_error():
    with pytest.raises(InputError, match=r"cannot run: (CuPy is not installed|there is no NVIDIA)"):
        select.choose_backend("cuda")
