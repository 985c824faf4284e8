"""What goes to standard error: the log, its warnings, and the progress of a run."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

MAX_SILENCE_SECONDS = 300

log = logging.getLogger("gpuens")


def show_log() -> None:
    """Print the package's log on standard error, each line with its time."""
    log.handlers = [_StandardErrorHandler()]
    log.setLevel(logging.INFO)


@contextmanager
def log_silenced() -> Iterator[None]:
    """Drop the package's log for the length of the body, whose warnings a later run will repeat."""
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


@contextmanager
def progress_display(steps: str = "tasks") -> Iterator[Callable[[int, int], None]]:
    """Yield a `progress(done, total)` callback: a bar on a terminal, and log lines elsewhere."""
    if not sys.stderr.isatty():
        yield progress_logger(steps)
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Reading", total=None)
        yield lambda done, total: bar.update(
            task, description=steps.title(), completed=done, total=total
        )


def progress_logger(steps: str = "tasks") -> Callable[[int, int], None]:
    """Make a `progress(done, total)` callback that logs each tenth, or after a long silence."""
    last_logged = time.monotonic()

    def log_progress(done: int, total: int) -> None:
        nonlocal last_logged
        ends_a_tenth = total > 1 and done > 0 and 10 * done // total > 10 * (done - 1) // total
        if ends_a_tenth or time.monotonic() - last_logged > MAX_SILENCE_SECONDS:
            last_logged = time.monotonic()
            log.info(f"{done:,} of {total:,} {steps} done.")

    return log_progress


class _StandardErrorHandler(logging.Handler):
    """Prints to the current `sys.stderr`, which the progress bar replaces while it shows."""

    def __init__(self) -> None:
        super().__init__()
        self.printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.name != log.name:  # a file that is read twice needs its warnings only once
            if message in self.printed:
                return
            self.printed.add(message)
        prefix = "warning: " if record.levelno == logging.WARNING else ""
        time_format = "%H:%M:%S" if sys.stderr.isatty() else "%Y-%m-%dT%H:%M:%S%z"
        timestamp = time.strftime(time_format, time.localtime(record.created))
        print(f"{timestamp} {prefix}{message}", file=sys.stderr, flush=True)
