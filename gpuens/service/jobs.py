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

IS_ACTIVE = f"state IN {ACTIVE}"  # SQL writes a list of strings as Python does a tuple


class Jobs:
    """The table of jobs.

    A job goes from queued to running, and ends as finished, failed or cancelled. Resuming queues it
    again. A request that the job's state forbids raises RefusedError.
    """

    def __init__(self, root: Root, database: Database) -> None:
        self.root, self.database = root, database
        # The ID of the job that has a process, which outlasts a cancellation by a moment.
        self.in_process: str | None = None

    def get(self, job_id: str) -> Job:
        if rows := self.database.run("SELECT * FROM jobs WHERE id = ?", job_id):
            return self._job_from_row(rows[0])
        raise RefusedError(404, f"There is no job '{job_id}'.")

    def page(
        self, state: State | None, schedule: str | None, limit: int, offset: int
    ) -> Paged[Job]:
        """List a page of the jobs, newest first. A filter that is None matches all."""
        matching = "FROM jobs WHERE (? OR state = ?) AND (? OR schedule = ?)"
        values = state is None, state, schedule is None, schedule
        rows = self.database.run(
            f"SELECT * {matching} ORDER BY number DESC LIMIT ? OFFSET ?", *values, limit, offset
        )
        total = self.database.run(f"SELECT count(*) {matching}", *values)[0][0]
        return Paged[Job].of([self._job_from_row(row) for row in rows], total, offset)

    def find_earlier(self, request: JobRequest, key: str | None) -> Job | None:
        """Find the job that a repeated submission refers to.

        That is the job with the idempotency `key` or, with no key, an active one with this request.
        """
        if key is None:
            active = f"SELECT * FROM jobs WHERE {IS_ACTIVE} AND schedule IS NULL"
            jobs = (self._job_from_row(row) for row in self.database.run(active))
            return next((job for job in jobs if job.request == request), None)
        if not (rows := self.database.run("SELECT * FROM jobs WHERE key = ?", key)):
            return None
        if (job := self._job_from_row(rows[0])).request != request:
            raise RefusedError(409, f"That Idempotency-Key belongs to another job, {job.id}.")
        return job

    def check_queue_has_room(self) -> None:
        waiting = self.database.run("SELECT count(*) FROM jobs WHERE state = 'queued'")[0][0]
        if waiting >= self.root.max_queue:
            raise RefusedError(
                429, f"The queue is at its limit of {self.root.max_queue}. Try again later."
            )

    def submit(self, request: JobRequest, admitted: Admitted, key: str | None) -> tuple[Job, bool]:
        """Queue a job unless it was submitted before. Return the job, and whether it is new."""
        with self.database.transaction():
            if earlier := self.find_earlier(request, key):
                return earlier, False
            if not (key or request.fetch) and (finished := self._find_finished(admitted)):
                return finished, False
            self.check_queue_has_room()
            return self.get(self.add(request, admitted=admitted, key=key)), True

    def _find_finished(self, admitted: Admitted) -> Job | None:
        """Find a job that has already given the same result, with no site failing."""
        rows = self.database.run(
            "SELECT * FROM jobs WHERE fingerprint = ? AND state = 'finished' AND error IS NULL",
            admitted.fingerprint,
        )
        return self._job_from_row(rows[0]) if rows else None

    def add(
        self,
        request: JobRequest,
        *,
        admitted: Admitted | None = None,
        key: str | None = None,
        schedule: str | None = None,
    ) -> str:
        """Queue a job without any check, and return its ID."""
        job_id, now = secrets.token_hex(6), time.time()
        columns = {
            "id": job_id,
            "key": key,
            "fingerprint": admitted.fingerprint if admitted else None,
            "request": request.model_dump_json(exclude_none=True),
            "inputs": json.dumps(admitted.inputs if admitted else []),
            "schedule": schedule,
            "state": "queued",
            "submitted": now,
            "queued": now,
        }
        names, marks = ", ".join(columns), ", ".join("?" for _ in columns)
        self.database.run(f"INSERT INTO jobs ({names}) VALUES ({marks})", *columns.values())
        return job_id

    def start_next(self) -> Job | None:
        """Mark the job at the head of the queue as running, and return it."""
        with self.database.transaction():
            oldest = "SELECT id FROM jobs WHERE state = 'queued' ORDER BY queued LIMIT 1"
            if not (rows := self.database.run(oldest)):
                return None
            self.in_process = job_id = rows[0][0]
            start = "UPDATE jobs SET state = 'running', started = ? WHERE id = ?"
            self.database.run(start, time.time(), job_id)
        return self.get(job_id)

    def end(self, job_id: str, state: State, error: str | None) -> None:
        """Record how a running job ended, unless it was cancelled meanwhile."""
        error = error and self.root.without_root_path(error)
        end = "UPDATE jobs SET state = ?, error = ?, ended = ? WHERE id = ? AND state = 'running'"
        self.database.run(end, state, error, time.time(), job_id)

    def count_kill(self, job_id: str) -> int:
        """Record that a job's process died, and return how many times it has."""
        with self.database.transaction():
            self.database.run("UPDATE jobs SET kills = kills + 1 WHERE id = ?", job_id)
            return int(self.database.run("SELECT kills FROM jobs WHERE id = ?", job_id)[0][0])

    def requeue_running(self) -> None:
        """Put interrupted jobs back in the queue, where they keep their turn at its head."""
        self.database.run("UPDATE jobs SET state = 'queued' WHERE state = 'running'")

    def cancel(self, job_id: str) -> Job:
        """Mark an active job as cancelled. The queue sees that, and stops its process."""
        cancel = f"UPDATE jobs SET state = 'cancelled', ended = ? WHERE id = ? AND {IS_ACTIVE}"
        self.database.run(cancel, time.time(), job_id)
        if (job := self.get(job_id)).state != "cancelled":
            raise RefusedError(409, f"Job {job_id} has already {job.state}.")
        return job

    def resume(self, job_id: str) -> Job:
        """Queue again a job that failed, was cancelled, or finished with failed sites."""
        with self.database.transaction():
            if (job := self.get(job_id)).state in ACTIVE:
                return job
            if job.state == "finished" and not job.error:
                raise RefusedError(409, f"Job {job_id} has already finished.")
            if job.schedule and self.has_active_job(job.schedule):
                raise RefusedError(
                    409, f"The schedule {job.schedule} has a job that is yet to end."
                )
            self.check_queue_has_room()
            self.database.run(
                "UPDATE jobs SET state = 'queued', error = NULL, kills = 0, ended = NULL, "
                "queued = ? WHERE id = ?",
                time.time(),
                job_id,
            )
        return self.get(job_id)

    def delete(self, job_id: str) -> None:
        """Delete the record and the folder of a job that has ended."""
        discarded = self.root.scratch / job_id
        with self.database.transaction():
            if self.get(job_id).state in ACTIVE or job_id == self.in_process:
                raise RefusedError(409, f"Job {job_id} is yet to end. Cancel it, and let it stop.")
            self.database.run("DELETE FROM jobs WHERE id = ?", job_id)
            with suppress(FileNotFoundError):
                self.root.job(job_id).path.rename(discarded)
        shutil.rmtree(discarded, ignore_errors=True)

    def has_active_job(self, schedule: str) -> bool:
        active = f"SELECT 1 FROM jobs WHERE schedule = ? AND {IS_ACTIVE}"
        return bool(self.database.run(active, schedule))

    def superseded(self, schedule: str, keep: int) -> list[str]:
        """List the IDs of a schedule's ended jobs that are older than its last `keep` finished.

        Only finished jobs count, so that failures cannot push out the last good result.
        """
        rows = self.database.run(
            f"SELECT id FROM jobs WHERE schedule = ? AND NOT {IS_ACTIVE} AND number < ("
            "SELECT number FROM jobs WHERE schedule = ? AND state = 'finished' "
            "ORDER BY number DESC LIMIT 1 OFFSET ?)",
            schedule,
            schedule,
            keep - 1,
        )
        return [row[0] for row in rows]

    def check_not_in_use(self, names: set[str]) -> None:
        """Refuse a change to data files that an active job reads."""
        for job_id, inputs in self.database.run(f"SELECT id, inputs FROM jobs WHERE {IS_ACTIVE}"):
            if used := names.intersection(json.loads(inputs)):
                raise RefusedError(409, f"{min(used)}: job {job_id} reads it, and is yet to end.")

    def _job_from_row(self, row: sqlite3.Row) -> Job:
        """Build a job's record, with its progress or its results' routes from its folder."""
        job = Job.model_validate({**dict(row), "request": json.loads(row["request"])})
        folder, route = self.root.job(job.id), f"/api/jobs/{job.id}"
        if job.state == "running":
            try:
                job.progress = Progress.model_validate_json(folder.progress.read_bytes())
            except (OSError, ValidationError):
                job.progress = Progress()
        elif job.state == "finished":
            job.archive = f"{route}/archive" if folder.archive.is_dir() else None
            job.page = f"{route}/files/{folder.page.name}" if folder.page.is_file() else None
        return job
