"""The record of jobs: each change of a job's state is made here."""

import json
import secrets
import shutil
import sqlite3
import time
from contextlib import suppress

from pydantic import ValidationError

from gpuens.service.admission import Admitted
from gpuens.service.database import Database
from gpuens.service.root import Root
from gpuens.service.schemas import ACTIVE, Job, JobRequest, Paged, Progress, RefusedError, State

IS_ACTIVE = "state IN ('queued', 'running')"
PAGE = "index.html"


class Jobs:
    def __init__(self, root: Root, database: Database) -> None:
        self.root, self.database = root, database
        self.in_process: str | None = None  # a cancelled job's process takes a moment to end

    def get(self, job_id: str) -> Job:
        if rows := self.database.run("SELECT * FROM jobs WHERE id = ?", job_id):
            return self._job(rows[0])
        raise RefusedError(404, f"There is no job '{job_id}'.")

    def page(
        self, state: State | None, schedule: str | None, limit: int, offset: int
    ) -> Paged[Job]:
        """Newest first."""
        chosen = "FROM jobs WHERE (? OR state = ?) AND (? OR schedule = ?)"
        values = state is None, state, schedule is None, schedule
        rows = self.database.run(
            f"SELECT * {chosen} ORDER BY number DESC LIMIT ? OFFSET ?", *values, limit, offset
        )
        total = self.database.run(f"SELECT count(*) {chosen}", *values)[0][0]
        return Paged[Job].of([self._job(row) for row in rows], total, offset)

    def retried(self, request: JobRequest, key: str | None) -> Job | None:
        """The job that the key was given for. With no key, the same one if it is yet to end."""
        if key is None:
            same = f"SELECT * FROM jobs WHERE {IS_ACTIVE} AND schedule IS NULL"
            jobs = (self._job(row) for row in self.database.run(same))
            return next((job for job in jobs if job.request == request), None)
        if not (rows := self.database.run("SELECT * FROM jobs WHERE key = ?", key)):
            return None
        if (job := self._job(rows[0])).request != request:
            raise RefusedError(409, f"That Idempotency-Key belongs to another job, {job.id}.")
        return job

    def check_queue_has_room(self) -> None:
        waiting = self.database.run("SELECT count(*) FROM jobs WHERE state = 'queued'")[0][0]
        if waiting >= self.root.max_queue:
            raise RefusedError(
                429, f"The queue is at its limit of {self.root.max_queue}. Try again later."
            )

    def submit(self, request: JobRequest, admitted: Admitted, key: str | None) -> tuple[Job, bool]:
        """The job, and whether it is new."""
        with self.database.transaction():
            if earlier := self.retried(request, key):
                return earlier, False
            same = (
                "SELECT * FROM jobs WHERE fingerprint = ? AND state = 'finished' AND error IS NULL"
            )
            if not (key or request.fetch) and (
                rows := self.database.run(same, admitted.fingerprint)
            ):
                return self._job(rows[0]), False
            self.check_queue_has_room()
            return self.get(self.add(request, admitted, key, None)), True

    def add(
        self, request: JobRequest, admitted: Admitted | None, key: str | None, schedule: str | None
    ) -> str:
        job_id, now = secrets.token_hex(6), time.time()
        self.database.run(
            "INSERT INTO jobs (id, key, fingerprint, request, inputs, schedule, state, submitted, "
            "queued) VALUES (?, ?, ?, ?, ?, ?, 'queued', ?, ?)",
            *(job_id, key, admitted and admitted.fingerprint),
            request.model_dump_json(exclude_none=True),
            *(json.dumps(admitted.inputs if admitted else []), schedule, now, now),
        )
        return job_id

    def start_next(self) -> Job | None:
        with self.database.transaction():
            oldest = "SELECT id FROM jobs WHERE state = 'queued' ORDER BY queued LIMIT 1"
            if not (rows := self.database.run(oldest)):
                return None
            self.in_process = job_id = rows[0][0]
            start = "UPDATE jobs SET state = 'running', started = ? WHERE id = ?"
            self.database.run(start, time.time(), job_id)
        return self.get(job_id)

    def end(self, job_id: str, state: State, error: str | None) -> None:
        """Unless it was cancelled meanwhile."""
        self.database.run(
            "UPDATE jobs SET state = ?, error = ?, ended = ? WHERE id = ? AND state = 'running'",
            *(state, error and self.root.without_root_path(error), time.time(), job_id),
        )

    def count_kill(self, job_id: str) -> int:
        with self.database.transaction():
            self.database.run("UPDATE jobs SET kills = kills + 1 WHERE id = ?", job_id)
            return int(self.database.run("SELECT kills FROM jobs WHERE id = ?", job_id)[0][0])

    def requeue_running(self) -> None:
        """They keep their place at the head of the queue."""
        self.database.run("UPDATE jobs SET state = 'queued' WHERE state = 'running'")

    def cancel(self, job_id: str) -> Job:
        cancel = f"UPDATE jobs SET state = 'cancelled', ended = ? WHERE id = ? AND {IS_ACTIVE}"
        self.database.run(cancel, time.time(), job_id)
        if (job := self.get(job_id)).state != "cancelled":
            raise RefusedError(409, f"Job {job_id} has already {job.state}.")
        return job

    def resume(self, job_id: str) -> Job:
        with self.database.transaction():
            if (job := self.get(job_id)).state in ACTIVE:
                return job
            if job.state == "finished" and not job.error:
                raise RefusedError(409, f"Job {job_id} has already finished.")
            if job.schedule and self.is_scheduled_now(job.schedule):
                raise RefusedError(
                    409, f"The schedule {job.schedule} has a job that is yet to end."
                )
            self.check_queue_has_room()
            self.database.run(
                "UPDATE jobs SET state = 'queued', error = NULL, kills = 0, ended = NULL, "
                "queued = ? WHERE id = ?",
                *(time.time(), job_id),
            )
        return self.get(job_id)

    def delete(self, job_id: str) -> None:
        discarded = self.root.scratch / job_id
        with self.database.transaction():
            if self.get(job_id).state in ACTIVE or job_id == self.in_process:
                raise RefusedError(409, f"Job {job_id} is yet to end. Cancel it, and let it stop.")
            self.database.run("DELETE FROM jobs WHERE id = ?", job_id)
            with suppress(FileNotFoundError):
                self.root.job(job_id).folder.rename(discarded)
        shutil.rmtree(discarded, ignore_errors=True)

    def is_scheduled_now(self, schedule: str) -> bool:
        active = f"SELECT 1 FROM jobs WHERE schedule = ? AND {IS_ACTIVE}"
        return bool(self.database.run(active, schedule))

    def superseded(self, schedule: str, keep: int) -> list[str]:
        """Only finished jobs count, so that failures cannot push out the last good result."""
        rows = self.database.run(
            f"SELECT id FROM jobs WHERE schedule = ? AND NOT {IS_ACTIVE} AND number < ("
            "SELECT number FROM jobs WHERE schedule = ? AND state = 'finished' "
            "ORDER BY number DESC LIMIT 1 OFFSET ?)",
            *(schedule, schedule, keep - 1),
        )
        return [row[0] for row in rows]

    def check_not_in_use(self, names: set[str]) -> None:
        for job_id, inputs in self.database.run(f"SELECT id, inputs FROM jobs WHERE {IS_ACTIVE}"):
            if used := names.intersection(json.loads(inputs)):
                raise RefusedError(409, f"{min(used)}: job {job_id} reads it, and is yet to end.")

    def _job(self, row: sqlite3.Row) -> Job:
        job = Job.model_validate({**dict(row), "request": json.loads(row["request"])})
        folder, route = self.root.job(job.id), f"/api/jobs/{job.id}"
        if job.state == "running":
            try:
                job.progress = Progress.model_validate_json(folder.progress.read_bytes())
            except (OSError, ValidationError):
                job.progress = Progress()
        elif job.state == "finished":
            job.archive = f"{route}/archive" if folder.archive.is_dir() else None
            job.page = f"{route}/files/{PAGE}" if (folder.files / PAGE).is_file() else None
        return job
