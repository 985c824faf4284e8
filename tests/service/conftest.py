import socket
from contextlib import ExitStack

import pytest
from fastapi.testclient import TestClient

from benchmarks.processes import TOKEN, Processes
from gpuens.data.agencies.web import BASE_URLS
from gpuens.service.app import make_app
from gpuens.service.root import Root
from gpuens.service.server import open_service
from tests.service.helpers import READ_TOKEN

LIMITS = {"max_upload_mb": 2, "max_unpacked_mb": 4, "max_job_gb": 0.1, "max_queue": 3}


@pytest.fixture
def open_idle(tmp_path, monkeypatch):
    """Open a service in this process, which accepts jobs and runs none. A new call restarts it."""
    monkeypatch.setenv("GPUENS_TOKEN", TOKEN)
    monkeypatch.setenv("GPUENS_READ_TOKEN", READ_TOKEN)
    root = Root(folder=tmp_path / "root", backend="auto", workers=None, scheduler=None, **LIMITS)
    with ExitStack() as stack:

        def reopen():
            stack.close()
            service = stack.enter_context(open_service(root))
            client = TestClient(make_app(service), headers={"Authorization": f"Bearer {TOKEN}"})
            client.service = service
            return stack.enter_context(client)

        yield reopen


@pytest.fixture
def idle(open_idle):
    """A client of a service that accepts jobs and runs none."""
    return open_idle()


@pytest.fixture
def processes(tmp_path):
    """Start processes whose agencies are a closed port of ours, since a fuzzed job may fetch."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        with Processes(tmp_path, {f"GPUENS_{agency}_URL": url for agency in BASE_URLS}) as started:
            yield started
