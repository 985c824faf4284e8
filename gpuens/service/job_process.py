"""Do one job, in a process of its own, so that its crash or its memory cannot end the service.

The order is one line of standard input. When that closes, the job is cancelled or the service is
gone, and this process stops.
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

from pydantic import BaseModel

import gpuens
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
from gpuens.products.text.terminal import show_log
from gpuens.service.admission import admit, fetch_folder, in_data, job_source, reading_data
from gpuens.service.jobs import PAGE
from gpuens.service.root import Root
from gpuens.service.schemas import JobRequest, Progress

STOPPING_SECONDS = 10
NICENESS = 10  # the service's readers come first
OUTCOME = "outcome.json"

log = logging.getLogger("gpuens")


class Order(BaseModel):
    root: Root
    job_id: str
    request: JobRequest
    is_admitted: bool


class Outcome(BaseModel):
    has_finished: bool
    error: str | None


class Work:
    def __init__(self, order: Order) -> None:
        self.root, self.request, self.is_admitted = order.root, order.request, order.is_admitted
        self.folder = order.root.job(order.job_id)
        self.where: dict[str, Any] = order.root.model_dump(include={"workers", "scheduler"})

    def stage(self, name: str) -> Callable[[int, int], None]:
        shown = -1

        def show(done: int, total: int) -> None:
            nonlocal shown
            if (percent := 100 * done // max(total, 1)) != shown or not done:
                progress = Progress(stage=name, done=done, total=total)
                _write(self.folder.progress, progress.model_dump_json())
                if total > 1 and percent // 10 > max(shown, 0) // 10:
                    log.info(f"{done:,} of {total:,} done.")
                shown = percent

        log.info(f"{name.capitalize()}.")
        show(0, 0)
        return show

    def do(self) -> dict[str, str]:
        """Returns the causes of the sites that failed."""
        # Once only: newer data would not fit the archive that a restarted job resumes.
        if self.request.fetch and not self.folder.fetched.exists():
            arguments, folder = (
                self.request.fetch.model_dump(),
                fetch_folder(self.root, self.request),
            )
            with reading_data(self.root):
                gpuens.fetch(folder, **arguments, progress=self.stage("fetching"))
            self.folder.fetched.touch()
        if not self.is_admitted:
            admit(self.root, self.request, is_fetched=True)

        kind, options = self.request.kind, self.request.options
        with reading_data(self.root):
            if "official" in options:
                options["official"] = in_data(self.root, options["official"])
            result = getattr(gpuens, kind)(
                job_source(self.root, self.request),
                output=self.folder.files if kind == "guidance" else self.folder.archive,
                backend=self.root.backend,
                progress=self.stage("running"),
                **options | self.where,
            )
        if kind == "guidance":
            summary = guidance_as_text(result)
            _write(self.folder.files / "summary.json", guidance_as_json(result))
        elif kind == "forecast":
            summary = outlook_as_text(result)
            _write(self.folder.files / "summary.json", outlook_as_json(result))
        else:
            summary = run_summary(result, "Archive") + (
                self._report() if kind == "hindcast" else ""
            )
        _write(self.folder.files / "summary.txt", self.root.without_root_path(summary) + "\n")
        return dict(json.loads(result.attrs["failed_sites"]))

    def _report(self) -> str:
        """The archive is of use even where there is nothing to score or too much to plot."""
        self.stage("scoring")
        where = self.where if self.root.scheduler != "slurm" else {}
        try:
            scores = gpuens.report(self.folder.archive, self.folder.files / PAGE, **where)
        except InputError as error:
            return f"\n\nThere is no page of plots. {error}"
        return f"\n\n{scores_as_table(scores.isel(site=-1, drop=True))}"


def _write(path: Path, text: str) -> None:
    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _stop_when_unwanted() -> None:
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(STOPPING_SECONDS)
    os.killpg(0, signal.SIGKILL)


def main() -> None:
    os.nice(NICENESS)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # nohup leaves it ignored
    work = Work(Order.model_validate_json(sys.stdin.buffer.readline()))
    threading.Thread(target=_stop_when_unwanted, daemon=True).start()
    show_log()
    # A killed service's process for this job may still be stopping.
    fcntl.flock(os.open(work.folder.folder, os.O_RDONLY), fcntl.LOCK_EX)
    try:
        failed = work.do()
        error = (
            f"{format_count(len(failed), 'site')} failed. Resuming tries again." if failed else None
        )
        outcome = Outcome(has_finished=True, error=error)
    except Exception as error:
        outcome = Outcome(has_finished=False, error=describe_error(error))
    log.info(outcome.error or "Finished.")
    _write(work.folder.folder / OUTCOME, outcome.model_dump_json())


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        log.info("It goes on at the service's next start or, if it was cancelled, on /resume.")
