"""Jobs that are submitted at the times of a cron expression."""

import json
import sqlite3
import time
from contextlib import suppress
from datetime import datetime
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

from gpuens.errors import InputError
from gpuens.service.jobs import Jobs
from gpuens.service.schemas import RefusedError, Schedule, ScheduleRequest

MAX_SCHEDULES = 100


def next_run(cron: str, timezone: str, after: float) -> float:
    """As in cron: a time that the clocks skip runs as they land, and a repeated one runs once."""
    try:
        zone = ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"'{timezone}' is not a time zone such as America/Los_Angeles.") from None
    try:
        if len(cron.split()) != 5:
            raise CronSimError("It needs five fields")
        times = (due.timestamp() for due in CronSim(cron, datetime.fromtimestamp(after, zone)))
        return next(due for due in times if due > after)  # in a repeated hour, one may be past
    except (CronSimError, ValueError) as error:
        raise InputError(f"'{cron}' is not a cron time such as '0 7,12 * * *'. {error}.") from None
    except StopIteration:
        raise InputError(f"The cron time '{cron}' never comes.") from None


class Schedules:
    def __init__(self, jobs: Jobs) -> None:
        self.jobs, self.database = jobs, jobs.database

    def all(self) -> list[Schedule]:
        return [_schedule(r) for r in self.database.run("SELECT * FROM schedules ORDER BY name")]

    def get(self, name: str) -> Schedule:
        if rows := self.database.run("SELECT * FROM schedules WHERE name = ?", name):
            return _schedule(rows[0])
        raise RefusedError(404, f"There is no schedule '{name}'.")

    def put(self, name: str, body: ScheduleRequest, now: float) -> Schedule:
        due = next_run(body.cron, body.timezone, now)
        with self.database.transaction():
            others = self.database.run("SELECT count(*) FROM schedules WHERE name != ?", name)
            if others[0][0] >= MAX_SCHEDULES:
                raise RefusedError(429, f"There are {MAX_SCHEDULES} schedules, which is the limit.")
            replace = "INSERT OR REPLACE INTO schedules (name, body, next_run) VALUES (?, ?, ?)"
            self.database.run(replace, name, body.model_dump_json(exclude_none=True), due)
            return self.get(name)

    def delete(self, name: str) -> None:
        self.database.run("DELETE FROM schedules WHERE name = ?", self.get(name).name)

    def submit_due(self, now: float | None = None) -> None:
        """However many times were missed while the service was down, they make one job."""
        now = time.time() if now is None else now
        with self.database.transaction():
            for row in self.database.run("SELECT * FROM schedules WHERE next_run <= ?", now):
                schedule, skipped = _schedule(row), row["last_skipped"]
                if self.jobs.is_scheduled_now(schedule.name):
                    skipped = row["next_run"]
                else:
                    self.jobs.add(schedule.request, None, None, schedule.name)
                self.database.run(
                    "UPDATE schedules SET next_run = ?, last_skipped = ? WHERE name = ?",
                    *(next_run(schedule.cron, schedule.timezone, now), skipped, schedule.name),
                )
        for schedule in self.all():
            for job_id in (
                self.jobs.superseded(schedule.name, schedule.keep) if schedule.keep else ()
            ):
                with suppress(RefusedError):  # deleted or resumed meanwhile
                    self.jobs.delete(job_id)


def _schedule(row: sqlite3.Row) -> Schedule:
    columns = {name: row[name] for name in ("name", "next_run", "last_skipped")}
    return Schedule.model_validate(json.loads(row["body"]) | columns)
