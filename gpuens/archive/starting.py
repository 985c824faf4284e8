"""Put a newly allocated archive in its place, or mend the labels of one that is there."""

import json
from collections.abc import Mapping

from gpuens import __version__
from gpuens.archive.lock import Lock
from gpuens.archive.place import Place
from gpuens.archive.receipts import LAYOUT, Receipt, checksums, write_receipt
from gpuens.archive.root import FORMAT_VERSION, RECEIPTS, ROOT, RUNS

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
    place = lock.place
    place.write(ROOT, json.dumps(EMPTY_ROOT).encode())
    lock.forget_earlier_runs()
    for name in place.children(RECEIPTS):
        if f"{RECEIPTS}/{name}" != RUNS:
            place.remove(f"{RECEIPTS}/{name}")
    for name in place.children():
        if _is_array(place, name):
            place.remove(f"{name}/c")  # first, since only its metadata marks a folder as an array
            place.remove(name)
    write_labels(place, layout)
    place.write(ROOT, layout[ROOT])


def write_labels(place: Place, layout: Mapping[str, bytes]) -> None:
    """All of the layout but the root."""
    files = {key: content for key, content in layout.items() if key != ROOT}
    place.write_changed(files)
    write_receipt(place, LAYOUT, Receipt(files=checksums(files)))


def _is_array(place: Place, name: str) -> bool:
    try:
        return bool(json.loads(place.read(f"{name}/{ROOT}") or b"")["node_type"] == "array")
    except (ValueError, KeyError, TypeError):
        return False
