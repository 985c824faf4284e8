"""`gpuens.submit`, against a service in this process and against scripted answers."""

import httpx
import pytest

import gpuens
from benchmarks.processes import TOKEN
from gpuens.service import client
from tests.basins import AMERICAN_FORK
from tests.service.helpers import DEMO

URL = "http://127.0.0.1:8000"  # never reached: each test replaces the transport
JOB = {"id": "a", "state": "queued"}


@pytest.fixture
def answer_with(monkeypatch):
    """Script the answers, each an exception or a status. Returns the list of those not yet used."""

    def script(*answers):
        remaining = list(answers)

        def answer(_, request):
            if isinstance(status := remaining.pop(0), Exception):
                raise status
            return httpx.Response(status, json=JOB | {"detail": "Why."})

        monkeypatch.setattr(httpx.HTTPTransport, "handle_request", answer)
        return remaining

    monkeypatch.setattr("tenacity.nap.time.sleep", lambda seconds: None)
    return script


def submit(job=DEMO["job"], **options):
    return gpuens.submit(job, URL, token=TOKEN, follow=False, **options)


def test_a_service_that_has_answered_is_waited_for(answer_with):
    remaining = answer_with(200, httpx.ConnectError("refused"), 503, 201)
    assert submit()["id"] == "a"
    assert not remaining


def test_a_service_that_never_answered_is_not_waited_for(answer_with):
    answer_with(httpx.ConnectError("refused"), 200, 201)
    with pytest.raises(gpuens.RunError, match="No service answers.*refused"):
        submit()


def test_the_waiting_ends(answer_with, monkeypatch):
    monkeypatch.setattr(client, "RETRY_SECONDS", 0)
    answer_with(200, 502, 201)
    with pytest.raises(gpuens.RunError, match="No service answers.*Bad Gateway"):
        submit()


@pytest.mark.parametrize(
    ("status", "error"), [(422, gpuens.InputError), (429, gpuens.RunError), (500, gpuens.RunError)]
)
def test_a_refusal_is_not_retried_and_says_whose_fault_it_is(answer_with, status, error):
    answer_with(200, status, 201)
    with pytest.raises(error, match=f"answers {status}: Why"):
        submit()


@pytest.mark.parametrize("follow", [False, True])
def test_a_warning_about_the_input_is_logged_once(monkeypatch, caplog, tmp_path, follow):
    warning = f"{AMERICAN_FORK}: ::sheet=x has no effect here. It chooses the sheet of a workbook."

    def answer(_, request):
        text = f"2027-01-01 warning: {warning}\n" * (request.url.params.get("offset") == "0")
        return httpx.Response(200, json=JOB | {"state": "failed", "text": text, "next_offset": 9})

    monkeypatch.setattr(httpx.HTTPTransport, "handle_request", answer)
    (job := tmp_path / "job.toml").write_text(
        f"[data]\ntable = '{AMERICAN_FORK}::sheet=x'\ntarget = 'flow_apr_sep'"
    )
    gpuens.submit(job, URL, token=TOKEN, follow=follow)
    assert caplog.messages.count(warning) == 1


def test_a_jobs_files_are_uploaded_once_with_its_paths_made_relative(idle, tmp_path, monkeypatch):
    def forward(_, request):
        answer = idle.request(
            request.method,
            request.url.raw_path.decode(),
            content=request.read(),
            headers=request.headers,
        )
        return httpx.Response(answer.status_code, json=answer.json())

    monkeypatch.setattr(httpx.HTTPTransport, "handle_request", forward)
    (table := tmp_path / "flows.csv").write_bytes(AMERICAN_FORK.read_bytes())
    (job := tmp_path / "jobs" / "job.toml").parent.mkdir()
    job.write_text(f"[data]\ntable = '{table}'\ntarget = 'flow_apr_sep'\n")
    record = submit(job)
    assert "table = '../flows.csv'" in idle.get(f"/api/data/{record['request']['job']}").text
    assert submit(job)["id"] == record["id"]
