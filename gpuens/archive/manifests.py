"""The manifests: the checksums of each finished block's files, and how its task went."""

import zlib
from collections.abc import Mapping
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from gpuens.archive.shards import shard_checksum
from gpuens.archive.store import Store, map_concurrently

MANIFEST_FOLDER = "receipts"
LAYOUT = "layout"  # the manifest of the labels and metadata, which no task writes


class Checksum(BaseModel):
    """A file's size and CRC-32. That of a shard is taken over its index and its chunks' CRCs."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    size: int
    crc32: int
    chunks: int = 0  # in the index, if the file is such a shard; format 1 has none
    chunk_crcs: bytes = b""  # of those that are stored, so that a reader can test each by itself


class Manifest(BaseModel):
    """The checksums of some files, by key. It is written only once they are all durable."""

    files: dict[str, Checksum]
    archive_id: str = ""

    @property
    def size(self) -> int:
        return sum(checksum.size for checksum in self.files.values())


class Failure(BaseModel):
    """Why a site lacks some forecasts in a block."""

    cause: str  # of the first that failed
    is_bad_input: bool
    years: list[int] = []  # in which any failed; format 1 does not list them


class TaskManifest(Manifest):
    """The manifest of one block, with how its task went."""

    run: int  # the number of the run that stored it
    worker: str
    backend: str
    seconds: dict[str, float]  # by stage
    peak_bytes: int  # of the worker's memory, since it started
    status_by_site: dict[str, list[int]]  # by status, its count at each site of the block
    failures: dict[str, Failure]  # by site
    traceback: str  # of the first failure


AnyManifest = TypeVar("AnyManifest", bound=Manifest)


def checksum(content: bytes) -> Checksum:
    """Compute the size and CRC-32 of a file that is not a shard."""
    return Checksum(size=len(content), crc32=zlib.crc32(content))


def manifest_key(name: str) -> str:
    """Return the key of the manifest with a block's name, or with the name `LAYOUT`."""
    return f"{MANIFEST_FOLDER}/{name}.json"


def write_manifest(store: Store, name: str, manifest: Manifest) -> None:
    """Store a manifest, which marks its files as finished."""
    store.write(manifest_key(name), manifest.model_dump_json().encode())


def read_manifest(store: Store, name: str, kind: type[AnyManifest]) -> AnyManifest | None:
    """Read a manifest, or return None if it is absent or damaged."""
    try:
        return kind.model_validate_json(store.read(manifest_key(name)) or b"")
    except ValidationError:
        return None


def task_manifests(store: Store) -> dict[str, TaskManifest]:
    """Read the manifests of all finished blocks, by block name."""
    names = [
        name.removesuffix(".json") for name in store.children(MANIFEST_FOLDER) if name[0].isdigit()
    ]
    manifests = map_concurrently(lambda name: read_manifest(store, name, TaskManifest), names)
    return {name: manifest for name, manifest in zip(names, manifests, strict=True) if manifest}


def damaged_files(store: Store, expected: Mapping[str, Checksum]) -> dict[str, str]:
    """Read the expected files, and list those that are "missing", "truncated" or "corrupted"."""

    def fault(key: str) -> str | None:
        return file_fault(store.read(key), expected[key])

    faults = zip(expected, map_concurrently(fault, expected), strict=True)
    return {key: fault for key, fault in faults if fault}


def file_fault(content: bytes | memoryview | None, written: Checksum) -> str | None:
    """Say what is wrong with a file's content, if anything."""
    if content is None:
        return "missing"
    if len(content) < written.size:
        return "truncated"
    crc32 = shard_checksum(content, written.chunks) if written.chunks else zlib.crc32(content)
    return None if (len(content), crc32) == (written.size, written.crc32) else "corrupted"
