import re
import time

import pytest

from benchmarks.processes import TOKEN
from tests.service.helpers import DEMO, READ_TOKEN


def every_route(client):
    paths = client.get("/openapi.json").json()["paths"]
    routes = [(m.upper(), re.sub(r"{.*?}", "x", path)) for path in paths for m in paths[path]]
    return [*routes, ("GET", "/"), ("GET", "/openapi.json"), ("HEAD", "/api/jobs/x/archive/x")]


@pytest.mark.parametrize("header", ["", "Bearer", "Bearer wrong", f"Basic {TOKEN}", TOKEN])
def test_only_health_is_open(idle, header):
    routes = every_route(idle)
    idle.headers["Authorization"] = header
    assert len(routes) > 25
    opened = [route for route in routes if idle.request(*route).status_code != 401]
    assert opened == [("GET", "/api/health")]


def test_the_reading_token_changes_nothing(idle):
    routes = every_route(idle)
    idle.headers["Authorization"] = f"Bearer {READ_TOKEN}"
    for method, path in routes:
        status = idle.request(method, path).status_code
        assert (status in (401, 403)) == (method not in ("GET", "HEAD")), path


def test_the_cookie_serves_only_the_services_own_page(idle, monkeypatch):
    del idle.headers["Authorization"]
    foreign = {"Origin": "http://testserver:81"}
    assert idle.post("/sign-in", data={"token": "wrong"}).status_code == 401
    assert idle.post("/sign-in", data={"token": TOKEN}, headers=foreign).status_code == 403
    cookie = idle.post("/sign-in", data={"token": TOKEN}, follow_redirects=False).headers[
        "set-cookie"
    ]
    assert "HttpOnly" in cookie
    assert "SameSite=strict" in cookie
    assert TOKEN not in cookie

    own = {"X-Requested-With": "gpuens"}
    for headers in ({}, own | foreign, own | {"Sec-Fetch-Site": "same-site"}):
        assert idle.post("/api/jobs", json=DEMO, headers=headers).status_code == 403
    assert idle.get("/api/jobs", headers={"Sec-Fetch-Site": "cross-site"}).status_code == 403
    assert idle.post("/api/jobs", json=DEMO, headers=own).status_code == 201

    name, value = cookie.partition(";")[0].split("=")
    assert idle.get("/api/jobs", headers={"Cookie": f"{name}={value}"}).status_code == 200
    assert idle.get("/api/jobs", headers={"Cookie": f"{name}=9{value}"}).status_code == 401
    later = time.time() + 8 * 24 * 3600
    monkeypatch.setattr(time, "time", lambda: later)
    assert idle.get("/api/jobs", headers={"Cookie": f"{name}={value}"}).status_code == 401


def signed_in(client, token=TOKEN, headers=None):
    """Sign in as a browser does, and return the headers of its later requests."""
    answer = client.post("/sign-in", data={"token": token}, headers=headers, follow_redirects=False)
    client.cookies.clear()
    cookie = answer.headers["set-cookie"].partition(";")[0]
    return {"Cookie": cookie, "Authorization": "", "X-Requested-With": "gpuens"}


def answers(client, *browsers):
    return [client.get("/api/jobs", headers=headers).status_code for headers in browsers]


@pytest.mark.parametrize("token", [TOKEN, READ_TOKEN])
def test_signing_out_ends_that_cookie_for_good_and_no_other(open_idle, token):
    client = open_idle()
    leaving, staying = signed_in(client, token), signed_in(client, token)
    assert answers(client, leaving, staying) == [200, 200]
    assert client.post("/sign-out", headers=leaving).status_code == 204
    assert answers(client, leaving, staying) == [401, 200]
    assert answers(open_idle(), leaving, staying) == [401, 200]


def test_a_new_sign_in_or_a_new_token_ends_the_old_cookie(open_idle, monkeypatch):
    client = open_idle()
    first, reader = signed_in(client), signed_in(client, READ_TOKEN)
    second = signed_in(client, headers=first)
    assert answers(client, first, second) == [401, 200]
    monkeypatch.setenv("GPUENS_TOKEN", "another token")
    assert answers(open_idle(), second, reader) == [401, 200]


@pytest.mark.slow
def test_a_generated_token_is_shown_once_and_kept_nowhere(processes, tmp_path):
    first = processes.service(GPUENS_TOKEN="")
    token = re.search(r"once: (\S+)", processes.output(first))[1]
    assert processes.url.startswith("http://127.0.0.1:")
    rival = processes.gpuens("serve", "--root", "root", "--port", 0)
    assert rival.wait(60) == 2
    assert "another service is using it" in processes.output(rival)
    first.terminate()
    assert first.wait(60) == 0

    second = processes.service(GPUENS_TOKEN="")
    assert processes.client(token).get("/api/jobs").is_success
    assert processes.client(None).get(f"/api/jobs?token={token}").status_code == 401
    assert token not in processes.output(second)
    files = [path for path in (tmp_path / "root").rglob("*") if path.is_file()]
    assert not [path for path in files if token.encode() in path.read_bytes()]
