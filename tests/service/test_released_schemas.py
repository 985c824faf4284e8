"""Every release must open what the earlier ones stored. Never make these fixtures again."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from gpuens import InputError


def stored(tmp_path, script):
    (path := tmp_path / "root" / "service.sqlite").parent.mkdir()
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)
    return path


def test_schema_1_opens_whole(tmp_path, open_idle):
    stored(
        tmp_path, (Path(__file__).parents[1] / "released/service_1.sql").read_text(encoding="utf-8")
    )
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


def test_a_newer_or_damaged_database_is_refused_and_left_alone(tmp_path, open_idle):
    path = stored(tmp_path, "PRAGMA user_version = 99;")
    with pytest.raises(InputError, match="schema version 99"):
        open_idle()
    path.write_text(text := "not a database " * 100)
    with pytest.raises(InputError, match="service.sqlite: cannot be opened"):
        open_idle()
    assert path.read_text() == text
