"""The bytes of a Zarr shard: an index, and then chunks, each followed by its CRC-32C.

The index has each chunk's offset and length, and its own CRC-32C. An absent chunk takes no room,
and is read as the array's fill value. A chunk is a list of parts, so that it is written from, and
read into, the arrays that hold its values.
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import google_crc32c
import numpy as np

from gpuens.archive.store import Part, Store

CRC_BYTES = 4
ENTRY_BYTES = 16  # of the index, for each chunk
ABSENT = 2**64 - 1  # as a chunk's offset and length


def crc32c(parts: Sequence[Any]) -> bytes:
    """Compute the CRC-32C of some bytes and arrays, in the form in which it is stored."""
    crc: int = 0
    for part in parts:
        crc = google_crc32c.extend(crc, part)
    return crc.to_bytes(CRC_BYTES, "little")


def build_shard(chunks: Mapping[int, Sequence[Part]], count: int) -> tuple[list[Part], bytes, int]:
    """Lay out some of a shard's `count` chunks, by number.

    Returns its parts, its chunks' CRCs, and its checksum. That is the CRC-32 of the index and of
    those CRCs, so no byte is read twice.
    """
    parts: list[Part] = []
    crcs, lengths = [], []
    for chunk in chunks.values():
        crcs.append(crc32c(chunk))
        lengths.append(sum(map(len, chunk)) + CRC_BYTES)
        parts += (*chunk, crcs[-1])
    entries = np.full((count, 2), ABSENT, "<u8")
    offsets = np.cumsum([_index_bytes(count), *lengths])[:-1]
    entries[list(chunks)] = np.stack([offsets, np.array(lengths, np.int64)], axis=1)
    index, chunk_crcs = _index_of(entries), b"".join(crcs)
    return [index, *parts], chunk_crcs, zlib.crc32(index + chunk_crcs)


def crcs_by_chunk(entries: np.ndarray, chunk_crcs: bytes, checksum: int) -> np.ndarray | None:
    """Lay out a shard's CRCs as (chunk, byte), or return None if the index is another shard's."""
    if zlib.crc32(_index_of(entries) + chunk_crcs) != checksum:
        return None
    crcs = np.zeros((len(entries), CRC_BYTES), np.uint8)
    crcs[entries[:, 0] >= 0] = np.frombuffer(chunk_crcs, np.uint8).reshape(-1, CRC_BYTES)
    return crcs


def shard_checksum(content: bytes | memoryview, count: int) -> int | None:
    """Compute a stored shard's checksum, or return None if any of it fails its own CRC."""
    data = np.frombuffer(content, np.uint8)
    index, crcs = data[: _index_bytes(count)], []
    try:
        entries = _parse_index(index)
        for offset, length in entries[entries[:, 0] >= 0].tolist():
            crcs.append(data[offset : offset + length][-CRC_BYTES:])
            _check_crc([data[offset : offset + length - CRC_BYTES]], crcs[-1])
    except ValueError:
        return None
    return zlib.crc32(np.concatenate([index, *crcs]).data)


def read_index(store: Store, key: str, count: int) -> np.ndarray:
    """Read the offset and length (count, 2) of each chunk, which are -1 if it is absent."""
    index = np.empty(_index_bytes(count), np.uint8)
    store.read_into(key, 0, [index])
    return _parse_index(index)


def read_chunks(
    store: Store,
    key: str,
    entries: np.ndarray,
    chunks: Sequence[Sequence[np.ndarray]],
    expected: np.ndarray | None,
) -> None:
    """Fill the parts of some chunks, given their `entries` of the index, and check their CRCs.

    Those must also be the `expected` ones, if any are given. Chunks that are next to each other in
    the file are read together.
    """
    crcs = np.empty((len(chunks), CRC_BYTES), np.uint8)
    after_gap = 1 + np.flatnonzero(entries[1:, 0] != entries[:-1].sum(axis=1))
    for run in np.split(np.arange(len(chunks)), after_gap) if chunks else ():
        parts = [part for number in run.tolist() for part in (*chunks[number], crcs[number])]
        store.read_into(key, int(entries[run[0], 0]), parts)
    for chunk, crc in zip(chunks, crcs, strict=True):
        _check_crc(chunk, crc)
    if expected is not None and (crcs != expected).any():
        raise ValueError("a chunk does not match its manifest")


def _index_of(entries: np.ndarray) -> bytes:
    return entries.tobytes() + crc32c([entries.tobytes()])


def _index_bytes(count: int) -> int:
    return count * ENTRY_BYTES + CRC_BYTES


def _parse_index(index: np.ndarray) -> np.ndarray:
    _check_crc([index[:-CRC_BYTES]], index[-CRC_BYTES:])
    return index[:-CRC_BYTES].view("<i8").reshape(-1, 2)  # signed, so that ABSENT is -1


def _check_crc(parts: Sequence[np.ndarray], stored: np.ndarray) -> None:
    if crc32c(parts) != stored.tobytes():
        raise ValueError("a chunk does not match its checksum")
