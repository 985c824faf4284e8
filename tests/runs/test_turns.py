import threading
from concurrent.futures import CancelledError

import pytest

from gpuens.runs.pools import ThreadPool
from gpuens.runs.turns import pass_turn, take_turn, worker_number

PATIENCE = 60  # seconds


def test_a_worker_computes_the_next_task_while_one_waits_for_its_store():
    stored, events = threading.Event(), []

    def first():
        pass_turn()
        assert stored.wait(PATIENCE)
        take_turn()
        events.append("scoring")
        return worker_number()

    def second():
        stored.set()
        events.append("computing")
        return worker_number()

    with ThreadPool(1) as pool:
        futures = [pool.submit(task) for task in (first, second)]
        assert len({future.result(PATIENCE) for future in futures}) == 1
    assert events == ["computing", "scoring"]


def test_a_task_that_waits_for_its_turn_is_dropped_with_the_pool():
    began, may_end = threading.Event(), threading.Event()
    with ThreadPool(1) as pool:
        running = pool.submit(lambda: began.set() or may_end.wait(PATIENCE))
        assert began.wait(PATIENCE)
        waiting = pool.submit(pytest.fail, "it began")
    may_end.set()
    assert running.result(PATIENCE)
    with pytest.raises(CancelledError):
        waiting.result(PATIENCE)
