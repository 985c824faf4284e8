"""Notice when none of a Dask scheduler's workers can take a task, say so, and give up in time."""

import logging
import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpuens.errors import InputError, RunError, format_bytes, format_count

WAIT_VARIABLE = "GPUENS_WAIT_SECONDS"
NOTICE_SECONDS = 5  # a stall that is over sooner is not worth a word
SLOW_NOTICE_SECONDS = 30  # the same, while workers start or are slow to answer
RECOVERY_SECONDS = 60  # for workers that are there, and cannot work
ARRIVAL_SECONDS = 300  # for workers that are not there

Worker = Mapping[str, Any]  # as the scheduler's `identity` describes one

log = logging.getLogger(__name__)


class NoWorkersError(RunError):
    """None of a pool's workers can take a task, and none is expected to."""


@dataclass(frozen=True)
class Stall:
    """Why no task can run, what to do about it, and for how many seconds it may last."""

    cause: str
    remedy: str
    seconds: float  # infinite if it will end by itself
    notice_seconds: float


def is_computing(worker: Worker) -> bool:
    """Say whether a worker is in a task, which it finishes even if it is paused."""
    counts = worker["metrics"].get("task_counts", {})
    return bool(counts.get("executing") or counts.get("long-running"))


def all_paused(workers: list[Worker]) -> Stall:
    """Describe workers that Dask has paused, as it does when they near their memory limit."""
    worker = max(workers, key=lambda worker: worker["metrics"].get("memory", 0))
    used, limit = worker["metrics"].get("memory", 0), worker["memory_limit"] or 0
    return Stall(
        f"Every worker is paused at its memory limit ({format_count(len(workers), 'worker')}, "
        f"with up to {format_bytes(used)} in use of {format_bytes(limit)})",
        "Give the workers more memory (dask worker --memory-limit, or jobqueue.slurm.memory), or "
        "fewer threads. A dry run says how much one needs.",
        RECOVERY_SECONDS,
        NOTICE_SECONDS,
    )


def all_silent() -> Stall:
    """Describe workers that send no heartbeat. A slow task may be the cause, so it is no error."""
    remedy = "They may be in long tasks. Dask drops those that stay silent for its worker-ttl."
    return Stall("No worker is answering its scheduler", remedy, math.inf, SLOW_NOTICE_SECONDS)


def _chosen_seconds() -> float | None:
    """Read the user's own limit for a stall, if there is one."""
    if not (text := os.environ.get(WAIT_VARIABLE, "").strip()):
        return None
    try:
        if (seconds := float(text)) > 0:
            return seconds
    except ValueError:
        pass
    raise InputError(f"{WAIT_VARIABLE} must be a number of seconds above 0, or inf, not '{text}'.")


class StallTimer:
    """Times a stall, and says it once. Only progress restarts it.

    A worker that is restarted again and again for lack of memory looks well for a moment each time.
    """

    def __init__(self) -> None:
        self.chosen_seconds = _chosen_seconds()
        self.restart()

    def restart(self) -> None:
        """Note that a task is being computed, or has finished."""
        self.began = self.counted_from = math.inf
        self.said: set[str] = set()

    def note(self, stall: Stall) -> None:
        """Note that no task can run now. Raise NoWorkersError if that has lasted too long."""
        now, is_error = time.monotonic(), math.isfinite(stall.seconds)
        seconds = (self.chosen_seconds or stall.seconds) if is_error else math.inf
        self.began = min(self.began, now)
        self.counted_from = min(self.counted_from, now) if is_error else math.inf
        if now - self.counted_from >= seconds:
            raise NoWorkersError(
                f"{stall.cause}, and no task has run for {seconds:g} s. {stall.remedy}"
            )
        if now - self.began >= stall.notice_seconds and stall.remedy not in self.said:
            self.said.add(stall.remedy)
            limit = f" for up to {seconds:g} s" if math.isfinite(seconds) else ""
            log.warning(f"{stall.cause}. Waiting{limit}. {stall.remedy}")
