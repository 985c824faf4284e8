"""One run at a time writes to an archive.

Each run creates the next numbered record, which only one can do, and renews it while it lives.
The highest number holds the lock. This needs no more of a file system than S3 offers.
"""

import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from pydantic import BaseModel, ValidationError

from gpuens.archive.metadata import RUN_FOLDER
from gpuens.archive.store import Store
from gpuens.errors import InputError, RunError, describe_error

RENEWAL_SECONDS = 2.0
LEASE_SECONDS = 60.0
SAME_VIEW = "Every worker must see the archive under the same name, and it must not be removed."

log = logging.getLogger(__name__)
_held_here: set[float] = set()  # by the runs' starting times


class RunRecord(BaseModel):
    """Times are seconds since 1970."""

    host: str
    process: int
    process_table: str
    started: float
    renewed: float
    outcome: str | None = None

    @property
    def is_alive(self) -> bool:
        if self.outcome or time.time() - self.renewed > LEASE_SECONDS:
            return False
        if self.process_table != _process_table():
            return True
        if self.process == os.getpid():
            return self.started in _held_here
        try:
            return bool(psutil.Process(self.process).status() != psutil.STATUS_ZOMBIE)
        except psutil.Error:
            return psutil.pid_exists(self.process)


@dataclass
class Lock:
    store: Store
    number: int
    has_written: bool = False  # a run that has not leaves no record

    def confirm(self) -> None:
        """Called before each write, so that a dead run's workers cannot spoil its successor."""
        numbers = _numbers(self.store)
        if not numbers:
            raise InputError(f"{self.store} is absent on {socket.gethostname()}. {SAME_VIEW}")
        if numbers[-1] != self.number:
            raise RunError(f"{self.store}: another run has taken over the archive.")

    def forget_earlier_runs(self) -> None:
        for number in _numbers(self.store):
            if number < self.number:
                self.store.remove(_key(number))


def run_records(store: Store) -> dict[int, RunRecord]:
    """By number, oldest first."""
    records = {number: _parsed(store.read(_key(number))) for number in _numbers(store)}
    return {number: record for number, record in records.items() if record}


def check_unlocked(store: Store) -> int:
    """Returns the last run's number, once it is plain that no run is alive.

    A live run shows itself by a renewal. One that died on another machine is waited out.
    """
    while numbers := _numbers(store):
        key, began, warned = _key(numbers[-1]), time.monotonic(), False
        seen = latest = store.read(key)
        while seen is not None and latest == seen:
            record, waited = _parsed(seen), time.monotonic() - began
            # A record that cannot be read may be one that is being created.
            patience = LEASE_SECONDS if record else 3 * RENEWAL_SECONDS
            if (record and not record.is_alive) or waited > patience:
                return numbers[-1]
            if record and waited > 3 * RENEWAL_SECONDS and not warned:
                warned = True
                log.info(f"Waiting up to {LEASE_SECONDS:.0f} s for a silent run on {record.host}.")
            time.sleep(0.1)
            latest = store.read(key)
        if (record := _parsed(latest)) and record.is_alive:
            raise InputError(
                f"{store} is being written by another run (process {record.process} on "
                f"{record.host}). Wait for it, stop it, or choose another output."
            )
    return 0


@contextmanager
def locked(store: Store) -> Iterator[Lock]:
    lock, record = _acquire(store)
    released = threading.Event()

    def save() -> None:
        record.renewed = time.time()
        with suppress(OSError):  # the tasks meet the same fault, and report it
            if lock.number in _numbers(store):
                store.write(_key(lock.number), record.model_dump_json().encode())

    def keep_renewing() -> None:
        while not released.wait(RENEWAL_SECONDS):
            save()
        if lock.has_written:
            save()
        else:
            with suppress(OSError):
                store.remove(_key(lock.number))

    renewer = threading.Thread(target=keep_renewing, name="gpuens-lock", daemon=True)
    renewer.start()
    try:
        yield lock
        record.outcome = "finished"
    except BaseException as error:
        record.outcome = describe_error(error) if isinstance(error, Exception) else "interrupted"
        raise
    finally:
        released.set()
        renewer.join(5 * RENEWAL_SECONDS)  # a store that is down must not hold up the exit
        _held_here.discard(record.started)


def _acquire(store: Store) -> tuple[Lock, RunRecord]:
    while True:
        number, now = check_unlocked(store) + 1, time.time()
        record = RunRecord(
            host=socket.gethostname(),
            process=os.getpid(),
            process_table=_process_table(),
            started=now,
            renewed=now,
        )
        _held_here.add(now)
        try:
            created = store.create(_key(number), record.model_dump_json().encode())
        except OSError as error:
            raise InputError(f"{store}: cannot be written ({error.strerror or error}).") from None
        if created and _numbers(store)[-1:] == [number]:
            return Lock(store, number), record
        _held_here.discard(now)


def _key(number: int) -> str:
    return f"{RUN_FOLDER}/{number}.json"


def _numbers(store: Store) -> list[int]:
    stems = (name.removesuffix(".json") for name in store.children(RUN_FOLDER))
    return sorted(int(stem) for stem in stems if stem.isdecimal())


def _parsed(content: bytes | None) -> RunRecord | None:
    try:
        return RunRecord.model_validate_json(content or b"")
    except ValidationError:
        return None


def _process_table() -> str:
    """Equal for two processes that can look each other up. Containers may share a host name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()
