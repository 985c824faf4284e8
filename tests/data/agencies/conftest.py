import pytest

from gpuens.data.agencies import web
from tests.data.agencies.servers import Agencies, as_the_agencies_have


@pytest.fixture
def serve(monkeypatch):
    servers = []

    def start(*arguments):
        servers.append(server := Agencies(*arguments))
        for name, url in server.environment.items():
            monkeypatch.setenv(name, url)
        return server

    monkeypatch.setattr(web, "FIRST_PAUSE_SECONDS", 0.01)
    monkeypatch.delenv("API_USGS_PAT", raising=False)
    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.fixture
def agencies(serve, basin):
    return serve(as_the_agencies_have(basin))
