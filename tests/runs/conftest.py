import pytest

from tests.runs.fault_injection import Harness


@pytest.fixture
def in_process(monkeypatch):
    """No local cluster starts in this process, unless workers are asked for."""
    monkeypatch.setattr("gpuens.runs.cluster.MIN_TASKS_FOR_A_CLUSTER", 999)


@pytest.fixture
def harness(tmp_path, monkeypatch, in_process):
    with Harness(tmp_path, monkeypatch) as processes:
        yield processes
