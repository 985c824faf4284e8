"""Allocate an archive: every array, with its labels and attributes, before any task runs."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.buffer import Buffer
from zarr.abc.store import Store as ZarrStore
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

from gpuens.archive.root import FORMAT_VERSION, MANIFEST_FOLDER
from gpuens.archive.tiling import Tiling

CODECS = (BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec())


@dataclass(frozen=True)
class TaskArray:
    """An array that tasks fill. Each task's block is one chunk of it, or one shard of `chunks`."""

    sizes: dict[str, int]
    attributes: dict[str, Any]
    dtype: str = "float32"
    blank: float = np.nan
    chunks: dict[str, int] = field(default_factory=dict)


def allocate(
    labels: xr.Dataset,
    arrays: Mapping[str, TaskArray],
    tiling: Tiling,
    attributes: Mapping[str, Any],
) -> dict[str, bytes]:
    """The files of the empty archive, by key."""
    files: dict[str, Buffer] = {}
    with warnings.catch_warnings():
        # Zarr warns of two extensions that xarray writes too.
        warnings.filterwarnings("ignore", "Consolidated metadata|.*FixedLengthUTF32")
        _create(MemoryStore(files), labels, arrays, tiling, attributes)
    return {key: files[key].to_bytes() for key in sorted(files)}


def _create(
    store: ZarrStore,
    labels: xr.Dataset,
    arrays: Mapping[str, TaskArray],
    tiling: Tiling,
    attributes: Mapping[str, Any],
) -> None:
    root = zarr.create_group(
        store,
        attributes={
            "Conventions": "CF-1.11",
            "format_version": FORMAT_VERSION,
            "complete": False,
            "tiling": vars(tiling),
            "coordinates": " ".join(str(name) for name in labels.coords if name not in labels.dims),
            **attributes,
        },
    )
    for name, label in labels.variables.items():
        _store_label(root, str(name), label)
    for name, array in arrays.items():
        _create_empty(root, name, array, tiling)
    root.create_group(MANIFEST_FOLDER)
    zarr.consolidate_metadata(store)


def _store_label(root: zarr.Group, name: str, label: xr.Variable) -> None:
    # Text has a fixed width, which reads back as NumPy's ordinary strings.
    values = label.to_numpy().astype(str) if label.dtype.kind == "O" else label.to_numpy()
    root.create_array(
        name,
        data=values,
        chunks=values.shape,
        compressors=CODECS,
        fill_value=np.nan if values.dtype.kind == "f" else None,
        dimension_names=[str(dimension) for dimension in label.dims],
        attributes=label.attrs,
        config={"write_empty_chunks": True},
    )


def _create_empty(root: zarr.Group, name: str, array: TaskArray, tiling: Tiling) -> None:
    block = {
        dimension: tiling.block_sizes.get(dimension, n) for dimension, n in array.sizes.items()
    }
    root.create_array(
        name,
        shape=tuple(array.sizes.values()),
        shards=tuple(block.values()) if array.chunks else None,
        chunks=tuple((block | array.chunks).values()),
        dtype=array.dtype,
        fill_value=np.dtype(array.dtype).type(array.blank),
        compressors=CODECS,
        dimension_names=tuple(array.sizes),
        attributes=array.attributes,
    )
