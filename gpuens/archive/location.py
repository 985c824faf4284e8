"""Where an archive lives: create it, recognize it, remove it."""

import json
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from zarr.abc.store import Store

from gpuens.archive.durable_store import DurableStore, sync_folder
from gpuens.archive.layout import FORMAT_VERSION
from gpuens.errors import InputError


def archive_attributes(path: Path) -> dict[str, Any] | None:
    """The attributes of the gpuens archive at `path`, or None if what is there is not one."""
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version, _ = attributes["format_version"], attributes["gpuens_version"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{path}: the archive has format version {version}, and this gpuens knows only up to "
            f"{FORMAT_VERSION}. Upgrade gpuens."
        )
    return dict(attributes)


def is_vacant(path: Path) -> bool:
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


@contextmanager
def fresh_store(path: Path) -> Iterator[Store]:
    """A store that takes the place of whatever is at `path`, but only once the body succeeds."""
    staging = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        staging.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from None
    try:
        yield DurableStore(staging / "new")
        if path.exists():
            path.rename(staging / "old")
        (staging / "new").rename(path)
        sync_folder(path.parent)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
