import json
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from gpuens import InputError
from gpuens.archive import lock
from gpuens.archive.store import DiskStore
from gpuens.errors import RunError


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0.05)
    return DiskStore(tmp_path / "out.zarr")


def test_of_many_runs_at_once_one_gets_the_lock(store):
    start, end = Barrier(8), Barrier(8)

    def contend(_):
        start.wait()
        try:
            with lock.locked(store):
                end.wait(60)
                return True
        except InputError:
            end.wait(60)
            return False

    with ThreadPoolExecutor(8) as pool:
        assert sum(pool.map(contend, range(8))) == 1
    assert not store.folder.exists()


@pytest.mark.parametrize("clock_error", [-86400, 0, 86400])
def test_a_run_that_died_on_another_machine_is_waited_out(store, monkeypatch, clock_error):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.5)
    now = time.time() + clock_error
    record = {"host": "far", "process": 1, "process_table": "far", "started": now, "renewed": now}
    store.write("receipts/runs/7.json", json.dumps(record).encode())
    with lock.locked(store) as acquired:
        assert acquired.number == 8
        with pytest.raises(RunError, match="another run has taken over"):
            lock.Lock(store, 7).confirm()


def test_a_live_run_on_another_machine_is_respected(store, monkeypatch):
    with lock.locked(store):
        monkeypatch.setattr(lock, "_process_table", lambda: "another machine")
        with pytest.raises(InputError, match="being written by another run"):
            lock.check_unlocked(store)


def test_a_half_written_lock_does_not_block(store):
    store.write("receipts/runs/1.json", b"")
    with lock.locked(store) as acquired:
        assert acquired.number == 2


def test_a_worker_that_cannot_see_the_archive_says_so(store):
    with pytest.raises(InputError, match="Every worker must see the archive"):
        lock.Lock(store, 1).confirm()
