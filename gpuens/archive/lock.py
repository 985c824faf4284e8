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
from dataclasses import dataclass, field
from pathlib import Path

import psutil
from pydantic import BaseModel, ValidationError

from gpuens.archive.metadata import RUN_FOLDER
from gpuens.archive.store import Store
from gpuens.errors import InputError, RunError, describe_error

RENEWAL_SECONDS = 2.0
LEASE_SECONDS = 60.0
SHARED_STORE_ADVICE = (
    "Every worker must see the archive under the same name, and it must not be removed."
)

log = logging.getLogger(__name__)
_runs_in_this_process: set[float] = set()  # by their starting times


class RunRecord(BaseModel):
    """Which process a run is, when it was last heard from, and how it ended.

    Times are seconds since 1970.
    """

    host: str
    process: int
    process_table: str
    started: float
    renewed: float
    outcome: str | None = None

    @property
    def is_alive(self) -> bool:
        """Whether the lease is current and, if it can be looked up from here, the process lives."""
        if self.outcome or time.time() - self.renewed > LEASE_SECONDS:
            return False
        if self.process_table != _process_table():
            return True
        if self.process == os.getpid():
            return self.started in _runs_in_this_process
        try:
            return bool(psutil.Process(self.process).status() != psutil.STATUS_ZOMBIE)
        except psutil.Error:
            return psutil.pid_exists(self.process)


class _Writers:
    """The threads of this process that are writing under a lock."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.count, self.are_barred = 0, False

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Writers, ()  # another process has its own threads


@dataclass
class Lock:
    """A run's right to write to a store. It is sent to the workers with each task."""

    store: Store
    number: int
    has_written: bool = False  # a run that has not leaves no record
    archive_id: str = ""  # that its manifests carry
    writers: _Writers = field(default_factory=_Writers, compare=False, repr=False)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Confirm the lock, and keep this process from releasing it until the body has written.

        A worker thread can outlive an interrupted run, and is refused here.
        """
        writers = self.writers
        with writers.changed:
            if writers.are_barred:
                raise RunError(f"{self.store}: the run has ended.")
            writers.count += 1
        try:
            self.confirm()
            yield
        finally:
            with writers.changed:
                writers.count -= 1
                writers.changed.notify_all()

    def confirm(self) -> None:
        """Raise unless this run still holds the lock.

        It is called before each write, so that a dead run's workers cannot spoil its successor.
        """
        numbers = _run_numbers(self.store)
        if not numbers:
            raise InputError(
                f"{self.store} is absent on {socket.gethostname()}. {SHARED_STORE_ADVICE}"
            )
        if numbers[-1] != self.number:
            raise RunError(f"{self.store}: another run has taken over the archive.")

    def forget_earlier_runs(self) -> None:
        """Remove the records of the runs before this one."""
        for number in _run_numbers(self.store):
            if number < self.number:
                self.store.remove(_key(number))


@contextmanager
def locked(store: Store) -> Iterator[Lock]:
    """Hold the lock for the length of the body, and record how the run ended."""
    lock, record = _acquire(store)
    writers, outcome = lock.writers, "finished"

    def wait_for_release() -> bool:
        with writers.changed:
            return writers.changed.wait_for(
                lambda: writers.are_barred and not writers.count, RENEWAL_SECONDS
            )

    def save() -> None:
        record.renewed = time.time()
        with suppress(OSError):  # the tasks meet the same fault, and report it
            if lock.number in _run_numbers(store):
                store.write(_key(lock.number), record.model_dump_json().encode())

    def keep_renewing() -> None:
        while not wait_for_release():
            save()
        record.outcome = outcome
        if lock.has_written:
            save()
        else:
            with suppress(OSError):
                store.remove(_key(lock.number))
        _runs_in_this_process.discard(record.started)

    renewer = threading.Thread(target=keep_renewing, name="gpuens-lock", daemon=True)
    renewer.start()
    try:
        yield lock
    except BaseException as error:
        outcome = describe_error(error) if isinstance(error, Exception) else "interrupted"
        raise
    finally:
        with writers.changed:
            writers.are_barred = True
            writers.changed.notify_all()
        renewer.join(5 * RENEWAL_SECONDS)  # a store that is down must not hold up the exit


def check_unlocked(store: Store) -> int:
    """Raise if another run is alive, and otherwise return the last run's number, or 0.

    The last record is watched until it changes. A live run shows itself by a renewal, and one
    that died on another machine is waited out.
    """
    while numbers := _run_numbers(store):
        key, began, warned = _key(numbers[-1]), time.monotonic(), False
        first = latest = store.read(key)
        while first is not None and latest == first:
            record, waited = _parse_record(first), time.monotonic() - began
            # A record that cannot be read may be one that is being created.
            timeout = LEASE_SECONDS if record else 3 * RENEWAL_SECONDS
            if (record and not record.is_alive) or waited > timeout:
                return numbers[-1]
            if record and waited > 3 * RENEWAL_SECONDS and not warned:
                warned = True
                log.info(f"Waiting up to {LEASE_SECONDS:.0f} s for a silent run on {record.host}.")
            time.sleep(0.1)
            latest = store.read(key)
        if (record := _parse_record(latest)) and record.is_alive:
            raise InputError(
                f"{store} is being written by another run (process {record.process} on "
                f"{record.host}). Wait for it, stop it, or choose another output."
            )
    return 0


def run_records(store: Store) -> dict[int, RunRecord]:
    """Read the records of the archive's runs, by number, oldest first."""
    records = {number: _parse_record(store.read(_key(number))) for number in _run_numbers(store)}
    return {number: record for number, record in records.items() if record}


def _acquire(store: Store) -> tuple[Lock, RunRecord]:
    """Create the next numbered record, and try again if a rival is quicker."""
    while True:
        number, now = check_unlocked(store) + 1, time.time()
        record = RunRecord(
            host=socket.gethostname(),
            process=os.getpid(),
            process_table=_process_table(),
            started=now,
            renewed=now,
        )
        _runs_in_this_process.add(now)
        try:
            created = store.create(_key(number), record.model_dump_json().encode())
        except OSError as error:
            raise InputError(f"{store}: cannot be written ({error.strerror or error}).") from None
        if created and _run_numbers(store)[-1:] == [number]:
            return Lock(store, number), record
        _runs_in_this_process.discard(now)


def _key(number: int) -> str:
    return f"{RUN_FOLDER}/{number}.json"


def _run_numbers(store: Store) -> list[int]:
    stems = (name.removesuffix(".json") for name in store.children(RUN_FOLDER))
    return sorted(int(stem) for stem in stems if stem.isdecimal())


def _parse_record(content: bytes | None) -> RunRecord | None:
    try:
        return RunRecord.model_validate_json(content or b"")
    except ValidationError:
        return None


def _process_table() -> str:
    """Return a name that is equal for two processes if they can look each other up.

    The host name is not enough, since containers may share it.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()
