"""What an archive says of itself: its root attributes, and a manifest for each finished block."""

import json
import zlib
from collections.abc import Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from gpuens import __version__
from gpuens.archive.shards import shard_checksum
from gpuens.archive.store import DiskStore, Store, map_concurrently
from gpuens.data.files import is_temp_name
from gpuens.errors import InputError

FORMAT_VERSION = 2
ROOT = "zarr.json"
MANIFEST_FOLDER = "receipts"
RUN_FOLDER = f"{MANIFEST_FOLDER}/runs"
LAYOUT = "layout"  # the manifest of the labels and metadata, which no task writes
EVEN_QUANTILES = "even_quantiles"  # as the attribute `sampling` of an array of members


def archive_attributes(store: Store) -> dict[str, Any] | None:
    """Read the root attributes, or return None if the store holds no gpuens archive."""
    try:
        root = store.read(ROOT)
    except OSError as error:
        raise InputError(f"{store}: cannot be read ({error.strerror or error}).") from None
    try:
        attributes = json.loads(root or b"")["attributes"]
        version = attributes["format_version"]
    except (ValueError, KeyError, TypeError):
        return None
    if "gpuens_version" not in attributes:
        return None
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{store}: the archive has format version {version}, and this gpuens knows only up to "
            f"{FORMAT_VERSION}. Upgrade gpuens."
        )
    return dict(attributes)


def required_attributes(store: Store) -> dict[str, Any]:
    """Read the root attributes, and raise if the store holds no gpuens archive."""
    if (attributes := archive_attributes(store)) is None:
        raise InputError(explain_not_an_archive(store))
    return attributes


def explain_not_an_archive(store: Store) -> str:
    """Word the error for a store that has no readable root."""
    if is_empty(store):
        return f"{store}: no such archive."
    if store.children(RUN_FOLDER):
        return f"{store}: its {ROOT} is missing or damaged, so nothing says what it holds."
    return f"{store}: not a gpuens archive."


def is_of_this_version(attributes: Mapping[str, Any]) -> bool:
    """Say whether this gpuens began an archive. If not, it may not add to it."""
    return maker(attributes) == f"gpuens {__version__}"


def maker(attributes: Mapping[str, Any]) -> str:
    """Name the gpuens that began an archive, with its format if the version alone does not tell."""
    version = attributes.get("gpuens_version", __version__)
    stored_format = attributes.get("format_version", FORMAT_VERSION)
    if version == __version__ and stored_format != FORMAT_VERSION:
        return f"gpuens {version} (format {stored_format})"
    return f"gpuens {version}"


def rerun_advice(attributes: Mapping[str, Any], purpose: str) -> str:
    """Say how to resume or repair an archive, which only the version that began it can do."""
    if is_of_this_version(attributes):
        return f"Run its hindcast again to {purpose}."
    return (
        f"Only {maker(attributes)}, which began it, can {purpose}. Or run its "
        "hindcast again with --overwrite."
    )


def is_empty(store: Store) -> bool:
    """Say whether a store holds nothing, or only what a run leaves before its first write."""
    if isinstance(store, DiskStore) and store.folder.is_file():
        return False
    names = [name for name in store.children() if not is_temp_name(name)]
    return not names or (names == [MANIFEST_FOLDER] and store.children(MANIFEST_FOLDER) == ["runs"])


def update_attributes(store: Store, **attributes: Any) -> None:
    """Add to the root attributes, or replace some of them."""
    root = json.loads(store.read(ROOT) or b"")
    root["attributes"] |= attributes
    store.write(ROOT, json.dumps(root, indent=2).encode())


class Checksum(BaseModel):
    """A file's size and CRC-32. That of a shard is taken over its index and its chunks' CRCs."""

    size: int
    crc32: int
    chunks: int = 0  # in the index, if the file is such a shard; format 1 has none


class Manifest(BaseModel):
    """The checksums of some files, by key. It is written only once they are all durable."""

    files: dict[str, Checksum]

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
        if (content := store.read(key)) is None:
            return "missing"
        written = expected[key]
        if len(content) < written.size:
            return "truncated"
        crc32 = shard_checksum(content, written.chunks) if written.chunks else zlib.crc32(content)
        return None if (len(content), crc32) == (written.size, written.crc32) else "corrupted"

    faults = zip(expected, map_concurrently(fault, expected), strict=True)
    return {key: fault for key, fault in faults if fault}
