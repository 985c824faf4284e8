"""Start an archive in its store, and turn a block's values into its files."""

import json
import uuid
from collections.abc import Mapping

import numpy as np
from numcodecs import BitRound

from gpuens import __version__
from gpuens.archive.encoding import ArrayFormat, EncodedFile
from gpuens.archive.lock import Lock
from gpuens.archive.manifests import (
    LAYOUT,
    MANIFEST_FOLDER,
    Manifest,
    checksum,
    read_manifest,
    write_manifest,
)
from gpuens.archive.metadata import FORMAT_VERSION, ROOT, RUN_FOLDER, write_root
from gpuens.archive.store import Store, map_concurrently
from gpuens.archive.tiling import Block
from gpuens.models.rows import Rows

# The root while arrays are removed and made, so that a run killed then still leaves an archive.
EMPTY_ROOT = {
    "zarr_format": 3,
    "node_type": "group",
    "attributes": {
        "format_version": FORMAT_VERSION,
        "gpuens_version": __version__,
        "complete": False,
    },
    "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": {}},
}


def start_archive(lock: Lock, layout: Mapping[str, bytes]) -> None:
    """Write an empty archive, removing any older one's arrays and manifests.

    Other files in its folder stay.
    """
    store, lock.archive_id = lock.store, uuid.uuid4().hex
    old = read_manifest(store, LAYOUT, Manifest)
    store.write(ROOT, json.dumps(EMPTY_ROOT).encode())
    lock.forget_earlier_runs()
    for name in store.children(MANIFEST_FOLDER):
        if f"{MANIFEST_FOLDER}/{name}" != RUN_FOLDER:
            store.remove(f"{MANIFEST_FOLDER}/{name}")
    for name in store.children():
        # The old manifest also knows the arrays whose own metadata are damaged.
        is_listed = old and name != MANIFEST_FOLDER and f"{name}/{ROOT}" in old.files
        if is_listed or _is_array(store, name):
            # Its metadata go last, since only they mark a folder as an array.
            files = [f"{name}/{child}" for child in store.children(name) if child != ROOT]
            map_concurrently(store.remove, files)
            store.remove(name)
    write_labels(lock, layout)
    root = json.loads(layout[ROOT])
    root["attributes"]["archive_id"] = lock.archive_id
    write_root(store, root, is_new=True)


def write_labels(lock: Lock, layout: Mapping[str, bytes]) -> None:
    """Write all of the layout but the root, and then its manifest."""
    files = {key: content for key, content in layout.items() if key != ROOT}
    lock.store.write_changed(files)
    checksums = {key: checksum(content) for key, content in files.items()}
    write_manifest(lock.store, LAYOUT, Manifest(files=checksums, archive_id=lock.archive_id))


def _is_array(store: Store, name: str) -> bool:
    try:
        return bool(json.loads(store.read(f"{name}/{ROOT}") or b"")["node_type"] == "array")
    except (ValueError, KeyError, TypeError):
        return False


def rounded_to_bits(values: np.ndarray, bits: int) -> np.ndarray:
    """Round floats to `bits` bits of mantissa, so that they compress better.

    This is done before storing, and not as a codec, so that any reader opens the archive.
    """
    return np.asarray(BitRound(bits).encode(values)).view(values.dtype).reshape(values.shape)


def encode_block(
    formats: Mapping[str, ArrayFormat], block: Block, variables: Mapping[str, np.ndarray | Rows]
) -> dict[str, EncodedFile]:
    """Turn a block's variables into the archive's files, by key, without storing them.

    Even a blank file is made, so that an absent one is known to be damage.
    """
    starts = {dimension: part.start for dimension, part in block.slices.items()}
    files = {}
    for name, values in sorted(variables.items()):
        array = formats[name]
        files[array.key(starts)] = (
            array.encode_rows(values) if isinstance(values, Rows) else array.encode(values)
        )
    return files
