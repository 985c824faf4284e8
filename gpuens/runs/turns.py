"""Threads take turns to be a worker, so that no core is idle while a task waits for its store."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from itertools import count
from queue import SimpleQueue


class Turns:
    """Lets only so many threads compute at once. A turn is the number of a worker."""

    def __init__(self, workers: int) -> None:
        self.free: SimpleQueue[int] = SimpleQueue()
        self.is_closed = False
        for _ in range(workers):
            self.free.put(next(_numbers))

    def call(self, function: Callable[..., object], *arguments: object) -> object:
        """Wait for a turn, and then call the function."""
        _thread.turns = self
        try:
            take_turn()
            return function(*arguments)
        finally:
            pass_turn()

    def close(self) -> None:
        """Cancel the calls that are waiting, as their turns come."""
        self.is_closed = True


class _ThreadState(threading.local):
    turns: Turns | None = None  # outside `Turns.call`, turns are neither taken nor passed
    turn: int | None = None


_numbers, _thread = count(1), _ThreadState()


def take_turn() -> None:
    """Wait until this thread may compute."""
    if _thread.turns and _thread.turn is None:
        _thread.turn = _thread.turns.free.get()
        if _thread.turns.is_closed:
            raise CancelledError


def pass_turn() -> None:
    """Let another thread compute, since this one has only to wait."""
    if _thread.turns and _thread.turn is not None:
        _thread.turns.free.put(_thread.turn)
        _thread.turn = None


def worker_number() -> int:
    """Return a number that tells this thread's worker from the others of its process."""
    return _thread.turn or threading.get_native_id()
