from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from gpuens.service.schedules import next_run
from gpuens.service.schemas import ScheduleRequest
from tests.service.helpers import DEMO, refusal

PACIFIC = "America/Los_Angeles"
TWICE_DAILY = {"cron": "0 7,12 * * *", "timezone": PACIFIC, "request": DEMO}


def at(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.mark.parametrize(
    ("cron", "start", "expected"),
    [
        ("0 7,12 * * *", "2027-03-13 11:00-08", ["13 12:00 PST", "14 07:00 PDT", "14 12:00 PDT"]),
        ("30 2 * * *", "2027-03-13 00:00-08", ["13 02:30 PST", "14 03:00 PDT", "15 02:30 PDT"]),
        ("30 1 * * *", "2027-11-06 00:00-07", ["06 01:30 PDT", "07 01:30 PDT", "08 01:30 PST"]),
        ("30 1 * * *", "2027-11-07 01:10-08", ["08 01:30 PST"]),
    ],
)
def test_the_clocks_change_and_no_run_is_lost_or_doubled(cron, start, expected):
    now = at(start)
    for due in expected:
        now = next_run(cron, PACIFIC, now)
        assert f"{datetime.fromtimestamp(now, ZoneInfo(PACIFIC)):%d %H:%M %Z}" == due


def test_it_outlives_a_restart_catches_up_once_and_never_overlaps(open_idle):
    body = ScheduleRequest(**TWICE_DAILY, keep=2)
    open_idle().service.schedules.put("daily", body, at("2027-01-01 00:00-08"))
    client = open_idle()
    schedules, jobs = client.service.schedules, client.service.jobs

    def states_after(time, end=None):
        schedules.submit_due(at(f"2027-01-{time}-08"))
        if end:
            jobs.end(jobs.start_next().id, end, None)
            jobs.in_process = None
        return [job["state"] for job in client.get("/api/jobs?schedule=daily").json()["items"]]

    assert states_after("01 06:59") == []
    assert states_after("05 06:00") == ["queued"]
    assert states_after("05 07:00", "finished") == ["finished"]
    assert client.get("/api/schedules/daily").json()["last_skipped"] == "2027-01-05T15:00:00Z"
    states_after("05 12:00", "finished")
    assert states_after("06 07:00", "failed") == ["failed", "finished", "finished"]
    states_after("06 12:00", "finished")
    assert states_after("06 13:00") == ["finished", "failed", "finished"]
    assert client.delete("/api/schedules/daily").status_code == 204
    assert len(states_after("09 13:00")) == 3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"cron": "* * * * * *"}, "five fields"),
        ({"cron": "0 25 * * *"}, "hour"),
        ({"cron": "0 0 30 2 *"}, "day-of-month"),
        ({"timezone": "Pacific"}, "not a time zone"),
        ({"timezone": "../UTC"}, "not a time zone"),
        ({"request": {"job": "absent.toml"}}, "absent.toml"),
        ({"request": {"job": "a/job.toml", "fetch": {"states": ["ZZ"]}}}, "no state 'ZZ'"),
    ],
)
def test_a_schedule_that_could_not_run_is_refused_now(idle, change, cause):
    assert cause in refusal(idle.put("/api/schedules/daily", json=TWICE_DAILY | change))
