"""Fixtures that all the tests share."""

import logging
import os
import socket
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from gpuens.cli.main import main
from tests.backends.cupy_on_cpu.emulator import EmulatedGpu, why_unavailable
from tests.basins import Basin
from tests.tools import need

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def basin(tmp_path):
    """Made-up records of three sites, which a test may change before it runs them."""
    return Basin(tmp_path / "basin")


@pytest.fixture(scope="session")
def gpu():
    """Real CuPy on an emulated GPU, for slow tests: `gpu.run(basin.run, backend="cuda")`."""
    need(not (reason := why_unavailable()), reason)
    with EmulatedGpu() as emulated:
        yield emulated


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in `tmp_path`, and return its status, output and log."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GPUENS_DEBUG", raising=False)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["gpuens", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return command


@pytest.fixture(autouse=True)
def _loopback_only(monkeypatch):
    """Refuse to look up other hosts, since some libraries, such as climpred, do so unasked."""
    look_up = socket.getaddrinfo

    def guarded(host, *arguments, **keywords):
        if host not in (None, "", "localhost", "127.0.0.1", "::1"):
            raise OSError(f"tests may not reach {host}")
        return look_up(host, *arguments, **keywords)

    monkeypatch.setattr(socket, "getaddrinfo", guarded)
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real records. A test that needs it is skipped if it is absent."""
    folder = Path(os.environ.get("GPUENS_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real records are absent; set GPUENS_DATA to their folder")
    return folder.resolve()


@pytest.fixture(autouse=True)
def _reset_log():
    """Remove the handler that the command line installs, so that it cannot outlive its test."""
    log = logging.getLogger("gpuens")
    yield
    log.handlers.clear()
    log.setLevel(logging.NOTSET)


@pytest.fixture
def climpred_offline(monkeypatch):
    """Keep climpred from downloading CF's standard names, which it needs only for descriptions."""
    method = "cf_xarray.accessor.CFAccessor.add_canonical_attributes"
    monkeypatch.setattr(method, lambda self, **_: self._obj)
