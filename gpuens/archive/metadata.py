"""What an archive says of itself: its root attributes, and a manifest for each finished block."""

import json
import zlib
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from gpuens.archive.store import Content, DiskStore, Store, map_concurrently
from gpuens.errors import InputError

FORMAT_VERSION = 1
ROOT = "zarr.json"
MANIFEST_FOLDER = "receipts"
RUN_FOLDER = f"{MANIFEST_FOLDER}/runs"


LAYOUT = "layout"  # the receipt for the labels and metadata, which no task writes


def archive_attributes(store: Store) -> dict[str, Any] | None:
    """None if what is there is not a gpuens archive."""
    try:
        root = store.read(ROOT)
    except OSError as error:
        raise InputError(f"{store}: cannot be read ({error.strerror or error}).") from None
    try:
        attributes = json.loads(root or b"")["attributes"]
        version, _ = attributes["format_version"], attributes["gpuens_version"]
    except (ValueError, KeyError, TypeError):
        return None
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{store}: the archive has format version {version}, and this gpuens knows only up to "
            f"{FORMAT_VERSION}. Upgrade gpuens."
        )
    return dict(attributes)


def required_attributes(store: Store) -> dict[str, Any]:
    if (attributes := archive_attributes(store)) is None:
        raise InputError(not_an_archive(store))
    return attributes


def not_an_archive(store: Store) -> str:
    if is_empty(store):
        return f"{store}: no such archive."
    if store.children(RUN_FOLDER):
        return f"{store}: its {ROOT} is missing or damaged, so nothing says what it holds."
    return f"{store}: not a gpuens archive."


def is_empty(store: Store) -> bool:
    """Nothing is there, or only the lock of a run that has yet to write."""
    if isinstance(store, DiskStore) and store.folder.is_file():
        return False
    names = [name for name in store.children() if not name.startswith(f".{ROOT}.")]
    return not names or (names == [MANIFEST_FOLDER] and store.children(MANIFEST_FOLDER) == ["runs"])


def update_attributes(store: Store, **attributes: Any) -> None:
    root = json.loads(store.read(ROOT) or b"")
    root["attributes"] |= attributes
    store.write(ROOT, json.dumps(root, indent=2).encode())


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
