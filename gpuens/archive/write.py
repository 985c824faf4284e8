"""Start an archive in its store, and turn a block's values into its files."""

import asyncio
import json
from collections.abc import Mapping

import numpy as np
import zarr.api.asynchronous
from numcodecs import BitRound
from zarr.abc.buffer import Buffer
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import MemoryStore

from gpuens import __version__
from gpuens.archive.lock import Lock
from gpuens.archive.metadata import (
    FORMAT_VERSION,
    LAYOUT,
    MANIFEST_FOLDER,
    ROOT,
    RUN_FOLDER,
    Manifest,
    checksums,
    write_manifest,
)
from gpuens.archive.store import Content, Store
from gpuens.archive.tiling import Block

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
    store = lock.store
    store.write(ROOT, json.dumps(EMPTY_ROOT).encode())
    lock.forget_earlier_runs()
    for name in store.children(MANIFEST_FOLDER):
        if f"{MANIFEST_FOLDER}/{name}" != RUN_FOLDER:
            store.remove(f"{MANIFEST_FOLDER}/{name}")
    for name in store.children():
        if _is_array(store, name):
            store.remove(f"{name}/c")  # first, since only its metadata marks a folder as an array
            store.remove(name)
    write_labels(store, layout)
    store.write(ROOT, layout[ROOT])


def write_labels(store: Store, layout: Mapping[str, bytes]) -> None:
    """Write all of the layout but the root, and then its manifest."""
    files = {key: content for key, content in layout.items() if key != ROOT}
    store.write_changed(files)
    write_manifest(store, LAYOUT, Manifest(files=checksums(files)))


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
    metadata: Mapping[str, bytes], block: Block, variables: Mapping[str, np.ndarray]
) -> dict[str, Content]:
    """Compress a block's variables into the archive's files, by key, without storing them.

    `metadata` has each array's zarr.json, by key.
    """
    as_buffer = default_buffer_prototype().buffer.from_bytes
    files: dict[str, Buffer] = {key: as_buffer(content) for key, content in metadata.items()}

    async def encode(name: str) -> None:
        store = MemoryStore(files)
        array = await zarr.api.asynchronous.open_array(store=store, path=name, zarr_format=3)
        # With every chunk written, an absent one is known to be damage.
        array = array.with_config({"write_empty_chunks": True})
        dimensions = getattr(array.metadata, "dimension_names", ())
        region = tuple(block.slices.get(dimension, slice(None)) for dimension in dimensions)
        await array.setitem(region, variables[name])

    async def encode_all() -> None:
        await asyncio.gather(*map(encode, variables))

    sync(encode_all())
    return {key: files[key].as_numpy_array().data for key in sorted(files) if key not in metadata}
