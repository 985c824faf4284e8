"""The SQLite file of jobs, schedules and sign-ins. A change is on disk before it is answered."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpuens.errors import InputError

# The nth script takes a database from schema version n to n + 1. A released one never changes.
MIGRATIONS = (
    """
    CREATE TABLE jobs (
        number INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        key TEXT UNIQUE,
        fingerprint TEXT,
        request TEXT NOT NULL,
        inputs TEXT NOT NULL,
        schedule TEXT,
        state TEXT NOT NULL,
        error TEXT,
        kills INTEGER NOT NULL DEFAULT 0,
        submitted REAL NOT NULL,
        queued REAL NOT NULL,
        started REAL,
        ended REAL
    );
    CREATE INDEX jobs_by_state ON jobs (state);
    CREATE INDEX jobs_by_fingerprint ON jobs (fingerprint);
    CREATE TABLE schedules (
        name TEXT PRIMARY KEY,
        body TEXT NOT NULL,
        next_run REAL NOT NULL,
        last_skipped REAL
    );
    """,
    """
    CREATE TABLE sign_ins (
        cookie_sha256 TEXT PRIMARY KEY,
        proof TEXT NOT NULL,
        expires REAL NOT NULL
    );
    """,
)


class Database:
    """One connection, shared by all threads. Opening it migrates an older schema."""

    def __init__(self, path: Path) -> None:
        self._lock = threading.RLock()
        try:
            self._connection = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
            self._connection.row_factory = sqlite3.Row
            stored_version = self.run("PRAGMA user_version")[0][0]
            if stored_version > len(MIGRATIONS):
                raise InputError(
                    f"{path}: it has schema version {stored_version}, and this gpuens knows only "
                    f"up to {len(MIGRATIONS)}. Upgrade gpuens."
                )
            for version, script in enumerate(MIGRATIONS[stored_version:], stored_version + 1):
                self._connection.executescript(
                    f"BEGIN; {script} PRAGMA user_version = {version}; COMMIT;"
                )
        except sqlite3.DatabaseError as error:
            raise InputError(f"{path}: cannot be opened ({error}). It is left as it is.") from None

    def run(self, statement: str, *values: object) -> list[sqlite3.Row]:
        """Execute a statement with `values` for its question marks, and return all its rows."""
        with self._lock:
            return self._connection.execute(statement, values).fetchall()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Commit the enclosed statements together or not at all, while other threads wait."""
        with self._lock, self._connection:
            self.run("BEGIN")
            yield

    def close(self) -> None:
        with self._lock:
            self._connection.close()
