"""Run one job, in a process of its own, so that its crash or its memory cannot end the service.

The queue sends the `Instructions` as one line of standard input, and reads the `Outcome` from a
file. When standard input closes, the job was cancelled or the service is gone, and this stops.
"""

import fcntl
import json
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr
from pydantic import BaseModel

import gpuens
from gpuens.archive.metadata import archive_attributes, is_of_this_version
from gpuens.archive.store import open_store
from gpuens.data.files import atomic_write
from gpuens.errors import InputError, describe_error, format_count
from gpuens.products.text.forecasts import (
    guidance_as_json,
    guidance_as_text,
    outlook_as_json,
    outlook_as_text,
)
from gpuens.products.text.runs import run_summary
from gpuens.products.text.scores import scores_as_table
from gpuens.products.text.terminal import log_silenced, progress_logger, show_log
from gpuens.service.admission import admit, fetch_folder, in_data, job_source, reading_data
from gpuens.service.root import Root
from gpuens.service.schemas import Fetch, JobRequest, Progress

STOPPING_SECONDS = 10
NICENESS = 10  # so that requests are answered quickly while a job runs

log = logging.getLogger("gpuens")


class Instructions(BaseModel):
    """What the queue tells the process of a job."""

    root: Root
    job_id: str
    request: JobRequest
    is_admitted: bool  # whether it was checked with the data that it will read


class Outcome(BaseModel):
    """How a job ended. A finished one has an `error` if some of its sites failed."""

    has_finished: bool
    error: str | None


def main() -> None:
    """Read the instructions, run the job, and write its outcome."""
    os.nice(NICENESS)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # nohup leaves it ignored
    runner = JobRunner(Instructions.model_validate_json(sys.stdin.buffer.readline()))
    threading.Thread(target=_stop_when_input_closes, daemon=True).start()
    show_log()
    # Wait for the folder's lock: a killed service's process for this job may still be stopping.
    fcntl.flock(os.open(runner.folder.path, os.O_RDONLY), fcntl.LOCK_EX)
    try:
        outcome = runner.run()
    except Exception as error:
        outcome = Outcome(has_finished=False, error=describe_error(error))
    log.info(outcome.error or "Finished.")
    _write(runner.folder.outcome, outcome.model_dump_json())


class JobRunner:
    """Runs one job through the public functions, and writes its results into its folder."""

    def __init__(self, instructions: Instructions) -> None:
        self.root = instructions.root
        self.request = instructions.request
        self.is_admitted = instructions.is_admitted
        self.folder = self.root.job(instructions.job_id)
        self.cluster: dict[str, Any] = self.root.model_dump(include={"workers", "scheduler"})

    def run(self) -> Outcome:
        """Fetch any data, compute, and write the summary."""
        # Once only: newer data would not fit the archive that a restarted job resumes.
        if self.request.fetch and not self.folder.fetched.exists():
            self._fetch(self.request.fetch)
        if not self.is_admitted:
            with log_silenced():
                admit(self.root, self.request, is_fetched=True)
        result = self._compute()
        self._write_summary(result)
        if failed_sites := json.loads(result.attrs["failed_sites"]):
            error = f"{format_count(len(failed_sites), 'site')} failed. Resuming tries again."
            return Outcome(has_finished=True, error=error)
        return Outcome(has_finished=True, error=None)

    def _fetch(self, fetch: Fetch) -> None:
        folder = fetch_folder(self.root, self.request)
        with reading_data(self.root):
            progress = self._start_stage("fetching", "requests")
            fetched = gpuens.fetch(folder, **fetch.model_dump(), progress=progress)
        _write(self.folder.fetched, fetched.attrs["notes"])

    def _compute(self) -> xr.Dataset:
        """Call the public function that the request's `kind` names."""
        kind, options = self.request.kind, self.request.options
        stored = archive_attributes(open_store(self.folder.archive))
        if stored and not is_of_this_version(stored):
            log.warning(
                f"Starting again, since gpuens {stored['gpuens_version']} began this job and its "
                f"members may differ from those of {gpuens.__version__}."
            )
            options["overwrite"] = True
        with reading_data(self.root):
            if "official" in options:
                options["official"] = in_data(self.root, options["official"])
            result: xr.Dataset = getattr(gpuens, kind)(
                job_source(self.root, self.request),
                output=self.folder.files if kind == "guidance" else self.folder.archive,
                backend=self.root.backend,
                progress=self._start_stage("running"),
                **options,
                **self.cluster,
            )
        return result

    def _write_summary(self, result: xr.Dataset) -> None:
        """Store what the job's command would print."""
        if self.request.kind == "guidance":
            summary = guidance_as_text(result)
            _write(self.folder.files / "summary.json", guidance_as_json(result))
        elif self.request.kind == "forecast":
            summary = outlook_as_text(result)
            _write(self.folder.files / "summary.json", outlook_as_json(result))
        elif self.request.kind == "hindcast":
            summary = f"{run_summary(result, 'Archive')}\n\n{self._write_report()}"
        else:
            summary = run_summary(result, "Archive")
        if self.request.fetch and (notes := self.folder.fetched.read_text(encoding="utf-8")):
            summary += f"\n\n{notes}"
        _write(self.folder.files / "summary.txt", self.root.without_root_path(summary) + "\n")

    def _write_report(self) -> str:
        """Write a hindcast's page of plots, and return its table of scores, or why there is none.

        The archive is of use even where there is nothing to score or too much to plot.
        """
        self._start_stage("scoring")
        cluster = self.cluster if self.root.scheduler != "slurm" else {}
        try:
            scores = gpuens.report(self.folder.archive, self.folder.page, **cluster)
        except InputError as error:
            return f"There is no page of plots. {error}"
        return scores_as_table(scores.isel(site=-1, drop=True))

    def _start_stage(self, stage: str, steps: str = "tasks") -> Callable[[int, int], None]:
        """Announce a stage, and return its `progress(done, total)` callback.

        The callback logs, and at each new percent rewrites the file that the API reports from.
        """
        log_progress = progress_logger(steps)
        last_percent = -1

        def progress(done: int, total: int) -> None:
            nonlocal last_percent
            log_progress(done, total)
            percent = 100 * done // max(total, 1)
            if percent != last_percent or done == 0:
                record = Progress(stage=stage, done=done, total=total)
                _write(self.folder.progress, record.model_dump_json())
                last_percent = percent

        log.info(f"{stage.capitalize()}.")
        progress(0, 0)
        return progress


def _write(path: Path, text: str) -> None:
    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _stop_when_input_closes() -> None:
    """Interrupt the job once standard input closes, and kill its process group if it lingers."""
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(STOPPING_SECONDS)
    os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        log.info("It goes on at the service's next start or, if it was cancelled, on /resume.")
