import threading
import time
from contextlib import closing

import pytest

import gpuens
from gpuens import RunError
from gpuens.data.agencies import web
from gpuens.data.agencies.noaa import INDICES


@pytest.fixture
def server(serve):
    """A server with climate indices alone."""
    return serve({})


@pytest.fixture
def client():
    with closing(web.Web()) as client:
        yield client


@pytest.fixture
def pauses(client, monkeypatch):
    """The seconds of each pause that the client asks for, none of which it takes."""
    seconds = []
    monkeypatch.setattr(client.stopped, "wait", lambda timeout: seconds.append(timeout))
    monkeypatch.setattr(web, "monotonic", lambda: sum(seconds))
    return seconds


def get_oni(client):
    return client.get(*INDICES["oni"], {}, bytes.split)


def test_a_transient_fault_is_retried_after_pauses_that_double(server, client, pauses, monkeypatch):
    monkeypatch.setattr(web.random, "uniform", max)  # no jitter
    server.fault = lambda *_: (503, {}, "busy")
    with pytest.raises(RunError, match="CPC, at .*oni.*: HTTP 503: busy"):
        get_oni(client)
    assert len(server.requests) == web.ATTEMPTS
    assert pauses == [web.FIRST_PAUSE_SECONDS * 2**n for n in range(web.ATTEMPTS - 1)]


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        ((404, {}, "<style>p {top: 0}</style><p>gone"), "HTTP 404: gone"),
        ((429, {"Retry-After": 301}, ""), "a wait of 301 s"),
    ],
)
def test_a_lasting_fault_is_not_retried(server, client, pauses, reply, message):
    server.fault = lambda *_: reply
    with pytest.raises(RunError, match=message):
        get_oni(client)
    assert (len(server.requests), pauses) == (1, [])


@pytest.mark.parametrize(
    "reply",
    [
        (200, {}, "<html>Maintenance</html>"),
        (200, {}, {"error": 1}),
        (200, {"Content-Length": 99}, "["),
    ],
)
def test_a_reply_that_cannot_be_parsed_is_retried(server, client, pauses, reply):
    server.fault = lambda *_: (200, {}, [{"id": 1}]) if pauses else reply
    assert client.get(*INDICES["oni"], {}, web.json_list) == [{"id": 1}]
    assert len(server.requests) == 2


@pytest.mark.parametrize("spelling", ["7", "Fri, 01 Jan 2100 00:00:00 GMT"])
def test_retry_after_is_honoured(server, client, pauses, monkeypatch, spelling):
    monkeypatch.setattr(web, "MAX_PAUSE_SECONDS", 1e12)
    server.fault = lambda *_: (429, {"Retry-After": spelling}, "") if not pauses else None
    assert get_oni(client)[0] == b"SEAS"
    assert pauses == [7 if spelling == "7" else pytest.approx(4102444800 - time.time(), abs=60)]


def test_a_client_that_is_closed_during_a_pause_sends_nothing_more(server, client, monkeypatch):
    server.fault = lambda *_: (503, {}, "busy")
    monkeypatch.setattr(client.stopped, "wait", lambda timeout: client.close())
    with pytest.raises(RuntimeError, match="has been closed"):
        get_oni(client)
    assert len(server.requests) == 1


def test_a_reply_over_the_limit_is_refused(server, client, monkeypatch):
    monkeypatch.setattr(web, "MAX_REPLY_BYTES", 10)
    with pytest.raises(RunError, match="over the limit"):
        get_oni(client)


def test_a_silent_server_times_out(agencies, monkeypatch, tmp_path):
    monkeypatch.setattr(web, "TIMEOUT_SECONDS", 0.05)
    released = threading.Event()
    agencies.fault = lambda *_: released.wait(60) and None
    with pytest.raises(RunError, match="ReadTimeout"):
        gpuens.fetch(tmp_path / "data", sites="09361500")
    released.set()


@pytest.mark.parametrize(("others_are_answered", "attempts"), [(False, 2), (True, web.ATTEMPTS)])
def test_a_silent_agency_is_given_up_on_sooner(
    server, client, pauses, monkeypatch, others_are_answered, attempts
):
    timeouts = []

    def time_out(url, timeout, **options):
        timeouts.append(timeout)
        pauses.append(timeout)
        if others_are_answered:
            client.paces["CPC"].last_reply = web.monotonic()
        raise web.httpx.ReadTimeout("timed out")

    monkeypatch.setattr(client, "_download", time_out)
    with pytest.raises(RunError, match="ReadTimeout"):
        get_oni(client)
    assert timeouts == [web.INDEX_TIMEOUT_SECONDS] * attempts


@pytest.mark.parametrize(
    ("values_each", "sizes"), [(1, [100, 50]), (15, [66, 66, 18]), (5000, [1] * 150)]
)
def test_a_batch_has_at_most_100_ids_and_the_values_allowed(values_each, sizes):
    ids = [str(number) for number in range(150)]
    assert [len(batch) for batch in web.batches(ids, values_each, 1000)] == sizes


def test_a_403_from_the_nrcs_is_outlasted_and_slows_the_next_requests(server, client, pauses):
    def get():
        return client.get("NRCS", INDICES["oni"][1], {}, bytes.split)

    server.fault = lambda *_: (403, {}, "") if len(server.requests) <= web.ATTEMPTS else None
    assert get()[0] == b"SEAS"
    before = len(pauses)
    for _ in range(3):
        get()
    gaps = [seconds for seconds in pauses[before:] if seconds > 1e-9]
    assert gaps == pytest.approx([4 * web.FIRST_PAUSE_SECONDS * 0.95**n for n in range(3)])


def test_an_agency_that_asks_for_hours_is_asked_nothing_more(server, client):
    server.fault = lambda *_: (503, {"Retry-After": 7200}, "")
    for _ in range(2):
        with pytest.raises(RunError, match="2.0 hours"):
            get_oni(client)
    assert len(server.requests) == 1


@pytest.mark.parametrize("link", ["soi", "//localhost:{port}/soi"])
def test_pages_do_not_lead_in_a_circle_or_to_another_server(server, client, link):
    with pytest.raises(RunError, match="links to itself, or to another server"):
        client.pages(
            *INDICES["oni"], {}, lambda content: (content, link.format(port=server.server_port))
        )


def test_a_mirrors_password_is_not_shown(server, client, monkeypatch):
    monkeypatch.setenv("GPUENS_CPC_URL", f"http://me:secret@127.0.0.1:{server.server_port}")
    server.fault = lambda *_: (404, {}, "")
    with pytest.raises(RunError, match="CPC, at http://127.0.0.1:.*HTTP 404: Not Found"):
        get_oni(client)
