import sys

import pytest

from gpuens import InputError
from gpuens.backends import choice
from tests.backends.builds import HAS_GPU


@pytest.fixture
def not_compiled(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpuens.backends.cpu_backend", None)
    monkeypatch.setattr(choice, "checked_gpu", lambda precision: choice.NO_CUPY)
    choice._say_once.cache_clear()


@pytest.mark.usefixtures("not_compiled")
def test_without_kernels_auto_takes_numpy_and_says_so(caplog):
    assert choice.choose_backend("auto").name == "numpy"
    assert "without its compiled kernels" in caplog.text


@pytest.mark.usefixtures("not_compiled")
def test_without_kernels_cpu_is_an_error():
    with pytest.raises(InputError, match="Install GCC or Clang"):
        choice.choose_backend("cpu")


def test_a_misspelt_back_end_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'numpy'"):
        choice.choose_backend("nunpy")


@pytest.mark.skipif(HAS_GPU, reason="there is a GPU")
def test_cuda_without_a_gpu_is_a_clear_error():
    with pytest.raises(InputError, match=r"cannot run: (CuPy is not installed|there is no NVIDIA)"):
        choice.choose_backend("cuda")
