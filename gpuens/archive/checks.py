"""Hold what is read from an archive to its manifests.

A file's own CRCs show only that it is whole. The manifests show that it is the file which this
archive's run wrote under that name, and not a copy of another.
"""

import logging
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuens.archive.manifests import (
    LAYOUT,
    Checksum,
    Manifest,
    damaged_files,
    file_fault,
    manifest_key,
    read_manifest,
)
from gpuens.archive.metadata import FOREIGN, ROOT, Root, read_root, rerun_advice
from gpuens.archive.shards import CRC_BYTES, crcs_by_chunk, read_index
from gpuens.archive.store import Store
from gpuens.errors import InputError

MAX_CACHED = 256  # manifests, and indexes of shards

log = logging.getLogger(__name__)


class Checks:
    """Tests files as they are read, and raises an InputError that names one which is wrong.

    A block's manifest is read when the first of its files is. A copy that was saved with xarray
    has no manifests, and passes.
    """

    def __init__(self, store: Store, root: Root) -> None:
        self.store, self.archive_id = store, root.archive_id
        self.advice = rerun_advice(root.attributes, "repair it")
        self.grids = {name: _grid(node) for name, node in root.nodes.items() if "shape" in node}
        self._manifests: dict[str, Manifest | None] = {}
        self._chunk_ends: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        self._checked_whole: set[str] = set()
        self.has_manifests = root.has_manifests
        self.splits_members = self.has_manifests and root.attributes["tiling"].get("members")

    def owns(self, name: str, manifest: Manifest) -> bool:
        """Say whether a manifest was written for this archive, and under this name."""
        if manifest.archive_id != self.archive_id:
            return False
        return name == LAYOUT or all(self._block_of(key) == name for key in manifest.files)

    def covers(self, key: str) -> bool:
        """Say whether a run wrote a file's array. Other writers leave out blank chunks."""
        layout = self._layout()
        return f"{key.partition('/')[0]}/{ROOT}" in layout if layout else self.has_manifests

    def damaged_metadata(self) -> dict[str, str]:
        """Test the arrays' own zarr.json files. Readers use the root's copy of them instead."""
        return damaged_files(self.store, metadata_files(self._layout()))

    def check_file(self, key: str, content: bytes | memoryview | None) -> None:
        """Test a whole file."""
        if (written := self._checksum(key)) and (fault := file_fault(content, written)):
            raise self._error(f"{key} is {fault}")

    def check_range(self, key: str, start: int, content: bytes | memoryview) -> None:
        """Test a part of a shard, by the CRCs of the chunks that end in it."""
        if not (written := self._checksum(key)):
            return
        if not written.chunk_crcs:
            self._check_once(key)
            return
        if start == 0 or not (known := self._chunk_ends.get(key)):
            index = read_index(self.store, key, written.chunks)
            known = index.sum(axis=1), self._crcs(key, index, written)
            _remember(self._chunk_ends, key, known)
        ends, crcs = known[0] - start, known[1]
        is_within = (ends > 0) & (ends <= len(content))
        places = ends[is_within, None] + np.arange(-CRC_BYTES, 0)
        if (np.frombuffer(content, np.uint8)[places] != crcs[is_within]).any():
            raise self._error(f"{key} is corrupted")

    def chunk_crcs(self, key: str, index: np.ndarray) -> np.ndarray | None:
        """Test a shard's index, and return the CRC (chunk, byte) that each chunk must end with.

        If the manifest does not list them, the whole file is tested, and the result is None.
        """
        if (written := self._checksum(key)) and written.chunk_crcs:
            return self._crcs(key, index, written)
        if written:
            self._check_once(key)
        return None

    def _crcs(self, key: str, index: np.ndarray, written: Checksum) -> np.ndarray:
        if (crcs := crcs_by_chunk(index, written.chunk_crcs, written.crc32)) is None:
            raise self._error(f"{key} is corrupted")
        return crcs

    def _check_once(self, key: str) -> None:
        if key not in self._checked_whole:
            self.check_file(key, self.store.read(key))
            self._checked_whole.add(key)

    def _layout(self) -> dict[str, Checksum]:
        manifest = self._manifest(LAYOUT, "its labels") if self.has_manifests else None
        return manifest.files if manifest else {}

    def _checksum(self, key: str) -> Checksum | None:
        layout = self._layout()
        if key in layout or not (layout and self.covers(key)):
            return layout.get(key)
        manifest = self._manifest(self._block_of(key), key)
        return manifest.files.get(key) if manifest else None

    def _manifest(self, name: str, subject: str) -> Manifest | None:
        if manifest := self._manifests.get(name):
            return manifest
        if name in self._manifests:
            return None
        manifest = read_manifest(self.store, name, Manifest)
        if not (manifest and self.owns(name, manifest)):
            fault = FOREIGN if manifest else "missing or damaged"
            problem = f"{subject} cannot be checked, since {manifest_key(name)} is {fault}"
            if manifest or self.archive_id:
                raise self._error(problem)
            log.warning(f"{self.store}: {problem}.")  # an older archive cannot be repaired
        _remember(self._manifests, name, manifest)
        return manifest

    def _block_of(self, key: str) -> str:
        """Name the block that a file is of: "volume/c.2.0.1.0" may be of "32-20"."""
        array, _, file = key.partition("/")
        grid, numbers = self.grids.get(array, {}), map(int, re.findall(r"\d+", file))
        starts = {dim: n * grid[dim] for dim, n in zip(grid, numbers, strict=False)}
        dimensions = ("site", "year", "member")[: 3 if self.splits_members else 2]
        return "-".join(str(starts.get(dimension, 0)) for dimension in dimensions)

    def _error(self, problem: str) -> InputError:
        if (root := read_root(self.store)) and root.archive_id != self.archive_id:
            return InputError(f"{self.store} was replaced after it was opened. Open it again.")
        self._manifests.clear()  # a rerun may replace them
        return InputError(f"{self.store}: {problem}. {self.advice}")


def metadata_files(files: Mapping[str, Checksum]) -> dict[str, Checksum]:
    """Pick the arrays' own zarr.json files, which are few and small."""
    return {key: checksum for key, checksum in files.items() if key.endswith(ROOT)}


def _grid(node: Mapping[str, Any]) -> dict[str, int]:
    """Return the size of an array's files along each dimension."""
    shape = node["chunk_grid"]["configuration"]["chunk_shape"]
    return dict(zip(node.get("dimension_names") or (), shape, strict=False))


def _remember(cache: dict[str, Any], key: str, value: object) -> None:
    if len(cache) >= MAX_CACHED:
        cache.clear()
    cache[key] = value
