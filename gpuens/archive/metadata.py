"""What an archive says of itself: its root, the copy of that, and the version that made it."""

import gzip
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpuens import __version__
from gpuens.archive.manifests import LAYOUT, MANIFEST_FOLDER, Manifest, read_manifest
from gpuens.archive.store import DiskStore, Store
from gpuens.data.files import is_temp_name
from gpuens.errors import InputError

FORMAT_VERSION = 2
ROOT = "zarr.json"
RUN_FOLDER = f"{MANIFEST_FOLDER}/runs"
ROOT_COPY = f"{MANIFEST_FOLDER}/root.json.gz"
EVEN_QUANTILES = "even_quantiles"  # as the attribute `sampling` of an array of members
FOREIGN = "from another run or place"  # as a fault
# A difference in these between the root and its copy is no sign of damage.
FREE_ATTRIBUTES = ("complete", "title", "history", "gpuens_version")


@dataclass(frozen=True)
class Root:
    """What an archive's root says, or should say, and the `damage` to it or to its copy."""

    document: dict[str, Any]
    damage: dict[str, str]  # what is wrong, by key

    @property
    def attributes(self) -> dict[str, Any]:
        return dict(self.document["attributes"])

    @property
    def archive_id(self) -> str:
        """What tells this archive's manifests from another's. Format 1 has none."""
        return str(self.document["attributes"].get("archive_id", ""))

    @property
    def nodes(self) -> dict[str, Any]:
        """The metadata of the arrays, and of the manifests' folder, by name."""
        return dict((self.document.get("consolidated_metadata") or {}).get("metadata", {}))

    @property
    def has_manifests(self) -> bool:
        """Whether a run wrote the archive. One that xarray saved has only the same attributes."""
        return MANIFEST_FOLDER in self.nodes


def possible_roots(store: Store) -> list[Root]:
    """Read the root, or its copy if it is damaged. The list is empty if this is no gpuens archive.

    If the two are of different runs, either may be the stray one. Both are then listed, with the
    likelier first.
    """
    try:
        # A live run updates the copy last, so it is read first, and is never the newer.
        packed, content = store.read(ROOT_COPY), store.read(ROOT)
    except OSError as error:
        raise InputError(f"{store}: cannot be read ({error.strerror or error}).") from None
    document, copy = _parse_node(content), _parse_node(packed, is_packed=True)
    is_ours = _is_archive(store, document)
    if not _is_archive(store, copy):
        root = Root(document, {})
        if is_ours and root.archive_id and root.has_manifests:
            root.damage[ROOT_COPY] = "missing" if packed is None else "corrupted"
        return [root] if is_ours else []
    restored = Root(copy, {ROOT: "missing" if content is None else "corrupted"})
    attributes = document.get("attributes", {})
    if is_ours and (_is_being_replaced(attributes) or _agrees(document, copy)):
        return [Root(document, {})]
    if is_ours and attributes.get("archive_id") != restored.archive_id:
        labels = read_manifest(store, LAYOUT, Manifest)
        roots = Root(copy, {ROOT: FOREIGN}), Root(document, {ROOT_COPY: FOREIGN})
        return sorted(roots, key=lambda root: not labels or root.archive_id != labels.archive_id)
    is_another_tools = "archive_id" not in attributes and (attributes or "shape" in document)
    return [] if is_another_tools else [restored]


def read_root(store: Store) -> Root | None:
    """Read the likeliest of the `possible_roots`, or None if the store holds no gpuens archive."""
    return next(iter(possible_roots(store)), None)


def required_root(store: Store) -> Root:
    """Read the root, and raise if the store holds no gpuens archive."""
    if (root := read_root(store)) is None:
        raise InputError(explain_not_an_archive(store))
    return root


def archive_attributes(store: Store) -> dict[str, Any] | None:
    """Read the root attributes, or return None if the store holds no gpuens archive."""
    return root.attributes if (root := read_root(store)) else None


def _parse_node(content: bytes | None, *, is_packed: bool = False) -> dict[str, Any]:
    """Parse a Zarr node's metadata. The result is empty if they are absent or unreadable."""
    try:
        document = json.loads(gzip.decompress(content or b"") if is_packed else content or b"")
        return dict(document) if isinstance(document["attributes"], dict) else {}
    except (ValueError, KeyError, TypeError, OSError, EOFError, zlib.error):
        return {}


def _is_archive(store: Store, document: dict[str, Any]) -> bool:
    """Say whether a root is that of a gpuens archive, and raise if its format is too new."""
    attributes = document.get("attributes", {})
    if not {"format_version", "gpuens_version"} <= attributes.keys():
        return False
    if not isinstance(version := attributes["format_version"], int) or version > FORMAT_VERSION:
        raise InputError(
            f"{store}: the archive has format version {version}, and this gpuens knows only up to "
            f"{FORMAT_VERSION}. Upgrade gpuens."
        )
    return True


def _is_being_replaced(attributes: Mapping[str, Any]) -> bool:
    return attributes.keys() == {"format_version", "gpuens_version", "complete"}


def _agrees(root: dict[str, Any], copy: dict[str, Any]) -> bool:
    """Say whether a root has all that its copy has. A user may have added to it."""
    free = {
        name: root["attributes"][name] for name in FREE_ATTRIBUTES if name in root["attributes"]
    }
    return _contains(root, copy | {"attributes": copy["attributes"] | free})


def _contains(whole: object, part: object) -> bool:
    if isinstance(whole, dict) and isinstance(part, dict):
        return all(key in whole and _contains(whole[key], part[key]) for key in part)
    return whole == part


def has_lost_its_root(store: Store) -> bool:
    """Say whether a store holds the rest of an archive, and no readable root."""
    return not _parse_node(store.read(ROOT)) and bool(read_manifest(store, LAYOUT, Manifest))


def explain_not_an_archive(store: Store) -> str:
    """Word the error for a store that has no readable root."""
    if is_empty(store):
        return f"{store}: no such archive."
    if has_lost_its_root(store):
        return (
            f"{store}: its {ROOT} is missing or damaged, and it has no sound copy of it. Run its "
            "hindcast again with --overwrite."
        )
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


def update_attributes(store: Store, root: Root | None = None, /, **attributes: Any) -> None:
    """Add to the attributes of `root`, by default the stored one, or replace some of them.

    The root and its copy are both written, so this also repairs them.
    """
    root = root or required_root(store)
    write_root(store, root.document | {"attributes": root.attributes | attributes})


def write_root(store: Store, document: dict[str, Any], *, is_new: bool = False) -> None:
    """Write the root, and a copy from which it can be restored. gzip gives the copy a CRC."""
    files = {ROOT: json.dumps(document).encode()}
    if "archive_id" in document["attributes"]:
        files[ROOT_COPY] = gzip.compress(files[ROOT], compresslevel=1, mtime=0)
    for key in reversed(files) if is_new else files:
        store.write(key, files[key])
