"""A block counts as done once it has a receipt, which holds the checksums of its files."""

import zlib
from collections.abc import Mapping
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from gpuens.archive.place import Content, Store, map_concurrently
from gpuens.archive.root import MANIFEST_FOLDER

LAYOUT = "layout"  # the receipt for the labels and metadata, which no task writes


class Checksum(BaseModel):
    size: int
    crc32: int


class Manifest(BaseModel):
    files: dict[str, Checksum]

    @property
    def size(self) -> int:
        return sum(checksum.size for checksum in self.files.values())


class Failure(BaseModel):
    cause: str
    is_bad_input: bool


class TaskManifest(Manifest):
    run: int
    worker: str
    backend: str
    seconds: dict[str, float]  # by stage
    peak_bytes: int  # of the worker's memory, since it started
    status_by_site: dict[str, list[int]]
    failures: dict[str, Failure]  # by site
    traceback: str  # of the first failure


Kind = TypeVar("Kind", bound=Manifest)


def checksums(files: Mapping[str, Content]) -> dict[str, Checksum]:
    return {key: Checksum(size=len(file), crc32=zlib.crc32(file)) for key, file in files.items()}


def manifest_key(name: str) -> str:
    return f"{MANIFEST_FOLDER}/{name}.json"


def write_manifest(store: Store, name: str, manifest: Manifest) -> None:
    store.write(manifest_key(name), manifest.model_dump_json().encode())


def read_manifest(store: Store, name: str, kind: type[Kind]) -> Kind | None:
    """One that cannot be read is as good as none."""
    try:
        return kind.model_validate_json(store.read(manifest_key(name)) or b"")
    except ValidationError:
        return None


def task_manifests(store: Store) -> dict[str, TaskManifest]:
    """By block name."""
    names = [
        name.removesuffix(".json") for name in store.children(MANIFEST_FOLDER) if name[0].isdigit()
    ]
    found = map_concurrently(lambda name: read_manifest(store, name, TaskManifest), names)
    return {name: manifest for name, manifest in zip(names, found, strict=True) if manifest}


def damaged_files(store: Store, expected: Mapping[str, Checksum]) -> dict[str, str]:
    """Reads them all, and says what is wrong with each that is not as it was written."""

    def fault(key: str) -> str | None:
        if (content := store.read(key)) is None:
            return "missing"
        if len(content) < expected[key].size:
            return "truncated"
        return "corrupted" if checksums({key: content})[key] != expected[key] else None

    faults = zip(expected, map_concurrently(fault, expected), strict=True)
    return {key: fault for key, fault in faults if fault}
