"""Standard error: warnings, and the progress of a run."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

MAX_SILENCE_SECONDS = 300

log = logging.getLogger("gpuens")


class _StandardErrorHandler(logging.Handler):
    """Looks the stream up each time, since the progress bar stands in for it while it shows."""

    def __init__(self) -> None:
        super().__init__()
        self.remarks: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != log.name:  # a file that is read twice needs its remarks only once
            if record.getMessage() in self.remarks:
                return
            self.remarks.add(record.getMessage())
        prefix = "warning: " if record.levelno == logging.WARNING else ""
        clock = "%H:%M:%S" if sys.stderr.isatty() else "%Y-%m-%dT%H:%M:%S%z"
        when = time.strftime(clock, time.localtime(record.created))
        print(f"{when} {prefix}{record.getMessage()}", file=sys.stderr, flush=True)


def show_log() -> None:
    log.handlers = [_StandardErrorHandler()]
    log.setLevel(logging.INFO)


@contextmanager
def progress_display(steps: str = "tasks") -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; elsewhere a line for each tenth of the tasks, or every few minutes."""
    if not sys.stderr.isatty():
        last_line = time.monotonic()

        def write_line(done: int, total: int) -> None:
            nonlocal last_line
            is_tenth = total > 1 and done and 10 * done // total > 10 * (done - 1) // total
            if is_tenth or time.monotonic() - last_line > MAX_SILENCE_SECONDS:
                last_line = time.monotonic()
                log.info(f"{done:,} of {total:,} {steps} done.")

        yield write_line
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Reading", total=None)
        yield lambda done, total: bar.update(
            task, description=steps.title(), completed=done, total=total
        )
