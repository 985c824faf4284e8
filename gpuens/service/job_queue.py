"""Take jobs from the queue, one at a time: each has the whole cluster."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

from gpuens.errors import describe_error
from gpuens.service import job_process
from gpuens.service.job_process import OUTCOME, STOPPING_SECONDS, Order, Outcome
from gpuens.service.jobs import Jobs
from gpuens.service.schemas import Job
from gpuens.service.tokens import READ_TOKEN, TOKEN

POLL_SECONDS = 0.1
MAX_KILLS = 3


def run_next_job(jobs: Jobs, stopping: threading.Event) -> None:
    jobs.requeue_running()
    if (job := jobs.start_next()) is None:
        return
    report = jobs.root.job(job.id).folder / OUTCOME
    try:
        report.unlink(missing_ok=True)
        status = _run_process(jobs, job, stopping)
        if report.is_file():
            outcome = Outcome.model_validate_json(report.read_bytes())
            jobs.end(job.id, "finished" if outcome.has_finished else "failed", outcome.error)
        elif not stopping.is_set() and jobs.count_kill(job.id) >= MAX_KILLS:
            cause = f"Its process died {MAX_KILLS} times, last with status {status}."
            jobs.end(job.id, "failed", f"{cause} It may lack memory or disk: see its log.")
    except OSError as error:
        jobs.end(job.id, "failed", describe_error(error))
    finally:
        jobs.in_process = None


def _run_process(jobs: Jobs, job: Job, stopping: threading.Event) -> int:
    folder = jobs.root.job(job.id)
    folder.folder.mkdir(parents=True, exist_ok=True)
    folder.progress.unlink(missing_ok=True)
    environment = {k: v for k, v in os.environ.items() if k not in (TOKEN, READ_TOKEN)}
    with folder.log.open("ab") as log:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", job_process.__name__],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            env=environment | {"TMPDIR": str(jobs.root.scratch)},
            start_new_session=True,
        )
    assert process.stdin
    is_admitted = not (job.schedule or job.request.fetch)  # their data are newer than that
    order = Order(root=jobs.root, job_id=job.id, request=job.request, is_admitted=is_admitted)
    try:
        with process.stdin, suppress(BrokenPipeError):
            process.stdin.write(order.model_dump_json().encode() + b"\n")
            while process.poll() is None and jobs.get(job.id).state == "running":
                if stopping.wait(POLL_SECONDS):
                    break
    finally:
        try:
            process.wait(2 * STOPPING_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
    return process.wait()
