"""Every release must open what the earlier ones stored. Never make these fixtures again."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from benchmarks.processes import TOKEN
from gpuens import InputError

COOKIE, EXPIRES = (
    "dm883oDyg6LFrO908PigDu5TvCam4O7Lq94dOqLEyDw",
    1798743299,
)  # of the sample of schema 2


def stored(tmp_path, script):
    (path := tmp_path / "root" / "service.sqlite").parent.mkdir()
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)
    return path


def sample(version):
    return (Path(__file__).parents[1] / f"released/service_{version}.sql").read_text("utf-8")


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_schema_opens_whole(tmp_path, open_idle, version):
    stored(tmp_path, sample(version))
    client = open_idle()
    interrupted, failed, finished = client.get("/api/jobs").json()["items"]
    assert [job["state"] for job in (interrupted, failed, finished)] == [
        "queued",
        "failed",
        "finished",
    ]
    assert interrupted["request"]["job"]["data"]["target"] == "flow_apr_sep"
    assert failed["error"] == "The data do not reach 1999."
    assert finished["request"]["label"] == "Río"
    retry = client.post("/api/jobs", json=finished["request"], headers={"Idempotency-Key": "key-0"})
    assert retry.json() == finished
    assert client.delete("/api/data/demo").status_code == 409
    schedule = client.get("/api/schedules/daily").json()
    assert (schedule["next_run"], schedule["keep"]) == ("2027-01-01T15:00:00Z", 14)
    assert schedule["request"]["fetch"]["sites"] == ["09361500"]
    del client.headers["Authorization"]
    assert client.post("/sign-in", data={"token": TOKEN}).status_code == 200


def test_the_sign_in_of_schema_2_lasts_until_it_expires(tmp_path, open_idle, monkeypatch):
    stored(tmp_path, sample(2))
    access = open_idle().service.access
    for now, role in ((EXPIRES - 1, "write"), (EXPIRES + 1, None)):
        monkeypatch.setattr("time.time", lambda now=now: now)
        assert access.role_of_cookie(COOKIE) == role


def test_a_newer_or_damaged_database_is_refused_and_left_alone(tmp_path, open_idle):
    path = stored(tmp_path, "PRAGMA user_version = 99;")
    with pytest.raises(InputError, match="schema version 99"):
        open_idle()
    path.write_text(text := "not a database " * 100)
    with pytest.raises(InputError, match="service.sqlite: cannot be opened"):
        open_idle()
    assert path.read_text() == text
