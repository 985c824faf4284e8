"""Counter-based random numbers: Philox 4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

A number is a function of a key and a counter, with no state. So a forecast's members are the
same whichever worker computes them, and in whatever order.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpuens.backends.base import Floats

LOW_HALF = np.uint64(0xFFFFFFFF)


def key_for(seed: int, name: str) -> NDArray[np.uint32]:
    """Derive a two-word Philox key from the seed and a name, such as a site's ID."""
    digest = hashlib.sha256(f"{seed}\n{name}".encode()).digest()
    return np.frombuffer(digest[:8], dtype="<u4").astype(np.uint32)


def philox(counter: Sequence[ArrayLike], key: Sequence[ArrayLike]) -> list[NDArray[np.uint64]]:
    """Return four random 32-bit words for four counter and two key words, which broadcast."""
    words: list[Any] = [np.asarray(word).astype(np.uint64) for word in (*counter, *key)]
    c0, c1, c2, c3, k0, k1 = words
    for _ in range(10):
        a, b = c0 * np.uint64(0xD2511F53), c2 * np.uint64(0xCD9E8D57)
        c0, c1, c2, c3 = (b >> 32) ^ c1 ^ k0, b & LOW_HALF, (a >> 32) ^ c3 ^ k1, a & LOW_HALF
        k0, k1 = (k0 + np.uint64(0x9E3779B9)) & LOW_HALF, (k1 + np.uint64(0xBB67AE85)) & LOW_HALF
    return [c0, c1, c2, c3]


def uniform(word: NDArray[np.uint64]) -> Floats:
    """Turn a random word into a uniform deviate, strictly between 0 and 1."""
    return (word + 0.5) / 2.0**32
