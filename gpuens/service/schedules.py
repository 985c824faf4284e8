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
    """Find a cron expression's first time after `after`, both in seconds since 1970.

    As in cron, a time that daylight saving skips runs just after the change, and a time that it
    repeats runs once.
    """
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
    """The table of schedules."""

    def __init__(self, jobs: Jobs) -> None:
        self.jobs, self.database = jobs, jobs.database

    def all(self) -> list[Schedule]:
        rows = self.database.run("SELECT * FROM schedules ORDER BY name")
        return [_schedule_from_row(row) for row in rows]

    def get(self, name: str) -> Schedule:
        if rows := self.database.run("SELECT * FROM schedules WHERE name = ?", name):
            return _schedule_from_row(rows[0])
        raise RefusedError(404, f"There is no schedule '{name}'.")

    def put(self, name: str, body: ScheduleRequest, now: float) -> Schedule:
        """Store a schedule, in place of any with that name."""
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
        """Queue a job for each schedule that is due, and delete the jobs that are no longer kept.

        However many times were missed while the service was down, they make one job. A schedule
        whose last job is still active skips its turn.
        """
        now = time.time() if now is None else now
        with self.database.transaction():
            for row in self.database.run("SELECT * FROM schedules WHERE next_run <= ?", now):
                schedule, skipped = _schedule_from_row(row), row["last_skipped"]
                if self.jobs.has_active_job(schedule.name):
                    skipped = row["next_run"]
                else:
                    self.jobs.add(schedule.request, schedule=schedule.name)
                due = next_run(schedule.cron, schedule.timezone, now)
                update = "UPDATE schedules SET next_run = ?, last_skipped = ? WHERE name = ?"
                self.database.run(update, due, skipped, schedule.name)
        self._delete_superseded()

    def _delete_superseded(self) -> None:
        for schedule in self.all():
            if schedule.keep:
                for job_id in self.jobs.superseded(schedule.name, schedule.keep):
                    with suppress(RefusedError):  # deleted or resumed meanwhile
                        self.jobs.delete(job_id)


def _schedule_from_row(row: sqlite3.Row) -> Schedule:
    columns = {name: row[name] for name in ("name", "next_run", "last_skipped")}
    return Schedule.model_validate(json.loads(row["body"]) | columns)
