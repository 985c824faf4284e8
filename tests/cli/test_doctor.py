import pytest

from gpuens.backends import select
from gpuens.cli import doctor


@pytest.fixture(autouse=True)
def _no_gpu(monkeypatch):
    monkeypatch.setattr(doctor, "checked_gpu", lambda precision: "there is none")


def test_a_missing_back_end_is_not_a_fault(run):
    status, out, _ = run("doctor")
    assert status == 0
    assert "numpy: ready" in out
    assert "cuda:  not available: there is none" in out


def test_a_back_end_that_fails_its_self_check_is_a_fault(run, monkeypatch):
    pytest.importorskip("_gpuens_cpu")
    monkeypatch.setitem(select.SELF_CHECK_TOLERANCE, "float64", -1.0)
    status, out, _ = run("doctor")
    assert status == 1
    assert "is faulty" in out
