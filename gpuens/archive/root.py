"""Find an archive by its name, and read or change the attributes that say what it is."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

from gpuens.archive.disk import OnDisk
from gpuens.archive.place import Place
from gpuens.archive.s3 import OnS3
from gpuens.errors import InputError

FORMAT_VERSION = 1
ROOT = "zarr.json"
RECEIPTS = "receipts"
RUNS = f"{RECEIPTS}/runs"


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location


def place_of(location: str | PathLike[str]) -> Place:
    if not is_url(location):
        return OnDisk(Path(location))
    if not str(location).startswith("s3://"):
        raise InputError(f"{location}: an archive must be a folder on a disk, or begin with s3://.")
    return OnS3(str(location))


def archive_attributes(place: Place) -> dict[str, Any] | None:
    """None if what is there is not a gpuens archive."""
    try:
        root = place.read(ROOT)
    except OSError as error:
        raise InputError(f"{place}: cannot be read ({error.strerror or error}).") from None
    try:
        attributes = json.loads(root or b"")["attributes"]
        version, _ = attributes["format_version"], attributes["gpuens_version"]
    except (ValueError, KeyError, TypeError):
        return None
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{place}: the archive has format version {version}, and this gpuens knows only up to "
            f"{FORMAT_VERSION}. Upgrade gpuens."
        )
    return dict(attributes)


def required_attributes(place: Place) -> dict[str, Any]:
    if (attributes := archive_attributes(place)) is None:
        raise InputError(not_an_archive(place))
    return attributes


def not_an_archive(place: Place) -> str:
    if is_vacant(place):
        return f"{place}: no such archive."
    if place.children(RUNS):
        return f"{place}: its {ROOT} is missing or damaged, so nothing says what it holds."
    return f"{place}: not a gpuens archive."


def is_vacant(place: Place) -> bool:
    """Nothing is there, or only the lock of a run that has yet to write."""
    if isinstance(place, OnDisk) and place.folder.is_file():
        return False
    names = [name for name in place.children() if not name.startswith(f".{ROOT}.")]
    return not names or (names == [RECEIPTS] and place.children(RECEIPTS) == ["runs"])


def update_attributes(place: Place, **attributes: Any) -> None:
    root = json.loads(place.read(ROOT) or b"")
    root["attributes"] |= attributes
    place.write(ROOT, json.dumps(root, indent=2).encode())
