"""Find an archive by its name, and read or change the attributes that say what it is."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from gpuens.archive.disk import DiskStore
from gpuens.archive.place import Store
from gpuens.archive.s3 import S3Store
from gpuens.errors import InputError

FORMAT_VERSION = 1
ROOT = "zarr.json"
MANIFEST_FOLDER = "receipts"
RUN_FOLDER = f"{MANIFEST_FOLDER}/runs"


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location


def open_store(location: str | PathLike[str]) -> Store:
    if not is_url(location):
        return DiskStore(Path(location))
    if not str(location).startswith("s3://"):
        raise InputError(f"{location}: an archive must be a folder on a disk, or begin with s3://.")
    return S3Store(str(location))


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
