import pytest

from gpuens.backends.numpy import NumpyBackend
from gpuens.backends.select import SelfCheckError, host_backend
from gpuens.models import method_check
from gpuens.models.custom import UserMethod
from gpuens.models.method_check import MethodCheck
from gpuens.models.registry import BUILT_IN, METHODS
from gpuens.models.variables import Status


@pytest.mark.parametrize("method", BUILT_IN)
def test_the_method_itself_forecasts_the_made_up_years(monkeypatch, method):
    made, compute_block = [], method_check.compute_block
    monkeypatch.setattr(
        method_check, "compute_block", lambda *a: made.append(compute_block(*a)) or made[-1]
    )
    MethodCheck.of(method())(host_backend())
    assert [set(block.variables["status"].flat) for block in made] == [{Status.OK}] * 2


def test_a_back_end_that_downloads_wrong_values_fails():
    class Faulty(NumpyBackend):
        def to_host(self, array):
            return array * 1.001 if array.dtype.kind == "f" else array

    with pytest.raises(SelfCheckError, match=r"are off by 1\.0e-03"):
        MethodCheck.of(METHODS["ols"]())(Faulty())


def test_a_users_function_is_not_called():
    MethodCheck.of(UserMethod(function=lambda *_: pytest.fail("called")))(host_backend())


def test_a_check_is_made_again_only_for_other_options():
    knn = METHODS["knn"]
    assert len({MethodCheck.of(method) for method in (knn(), knn(), knn(degree=2))}) == 2
