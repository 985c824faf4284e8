"""Take jobs from the queue, one at a time: each has the whole cluster."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

from gpuens.errors import describe_error
from gpuens.service import job_process
from gpuens.service.job_process import STOPPING_SECONDS, Instructions, Outcome
from gpuens.service.jobs import Jobs
from gpuens.service.schemas import Job
from gpuens.service.tokens import READ_TOKEN_VARIABLE, TOKEN_VARIABLE

POLL_SECONDS = 0.1
MAX_KILLS = 3


def run_next_job(jobs: Jobs, stopping: threading.Event) -> None:
    """Run the oldest queued job, if there is one, and record how it ends.

    A job whose process dies with no outcome stays "running", and the next call queues it again.
    """
    jobs.requeue_running()
    if (job := jobs.start_next()) is None:
        return
    outcome_file = jobs.root.job(job.id).outcome
    try:
        outcome_file.unlink(missing_ok=True)
        status = _run_process(jobs, job, stopping)
        if outcome_file.is_file():
            outcome = Outcome.model_validate_json(outcome_file.read_bytes())
            jobs.end(job.id, "finished" if outcome.has_finished else "failed", outcome.error)
        elif not stopping.is_set() and jobs.count_kill(job.id) >= MAX_KILLS:
            cause = f"Its process died {MAX_KILLS} times, last with status {status}."
            jobs.end(job.id, "failed", f"{cause} It may lack memory or disk: see its log.")
    except OSError as error:
        jobs.end(job.id, "failed", describe_error(error))
    finally:
        jobs.in_process = None


def _run_process(jobs: Jobs, job: Job, stopping: threading.Event) -> int:
    """Run a job's process, and return its exit status.

    Its standard input is closed, which stops it, if the job is cancelled or `stopping` is set.
    """
    folder = jobs.root.job(job.id)
    folder.path.mkdir(parents=True, exist_ok=True)
    folder.progress.unlink(missing_ok=True)
    tokens = (TOKEN_VARIABLE, READ_TOKEN_VARIABLE)
    environment = {name: value for name, value in os.environ.items() if name not in tokens}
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
    # A scheduled or fetching job reads newer data than it was admitted with.
    is_admitted = not (job.schedule or job.request.fetch)
    instructions = Instructions(
        root=jobs.root, job_id=job.id, request=job.request, is_admitted=is_admitted
    )
    try:
        with process.stdin, suppress(BrokenPipeError):
            process.stdin.write(instructions.model_dump_json().encode() + b"\n")
            while process.poll() is None and jobs.get(job.id).state == "running":
                if stopping.wait(POLL_SECONDS):
                    break
    finally:
        try:
            process.wait(2 * STOPPING_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
    return process.wait()
