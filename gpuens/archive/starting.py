"""Put a newly allocated archive in its place, or mend the labels of one that is there."""

import json
from collections.abc import Mapping

from gpuens import __version__
from gpuens.archive.lock import Lock
from gpuens.archive.place import Store
from gpuens.archive.receipts import LAYOUT, Manifest, checksums, write_manifest
from gpuens.archive.root import FORMAT_VERSION, MANIFEST_FOLDER, ROOT, RUN_FOLDER

# Stands while arrays are removed and made, so that a run killed then still leaves an archive.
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
    """An older archive's arrays and receipts are removed. Other files in its folder stay."""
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
    """All of the layout but the root."""
    files = {key: content for key, content in layout.items() if key != ROOT}
    store.write_changed(files)
    write_manifest(store, LAYOUT, Manifest(files=checksums(files)))


def _is_array(store: Store, name: str) -> bool:
    try:
        return bool(json.loads(store.read(f"{name}/{ROOT}") or b"")["node_type"] == "array")
    except (ValueError, KeyError, TypeError):
        return False
