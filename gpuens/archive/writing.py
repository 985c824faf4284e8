"""Fill an allocated archive block by block. A block counts as done once it has a receipt."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync

from gpuens.archive.tiling import Block

RECEIPTS = "receipts"
Receipt = dict[str, Any]


@contextmanager
def extensions_accepted() -> Iterator[None]:
    """Zarr warns of two extensions that xarray writes too: consolidated metadata, and UTF-32."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|.*FixedLengthUTF32")
        yield


def write_block(store: Store, block: Block, variables: Mapping[str, np.ndarray]) -> None:
    for name, values in variables.items():
        # Zarr's search for empty chunks costs as much as compressing them.
        array = zarr.open_array(store, path=name, zarr_format=3).with_config(
            {"write_empty_chunks": True}
        )
        array[block.sites, :, block.years] = values


def write_receipt(store: Store, block: Block, receipt: Receipt) -> None:
    content = default_buffer_prototype().buffer.from_bytes(json.dumps(receipt).encode())
    sync(store.set(f"{RECEIPTS}/{block.name}.json", content))


def read_receipts(store: Store, blocks: list[Block]) -> dict[str, Receipt]:
    """By block name. A receipt that cannot be read is as good as none."""
    receipts = {}
    for block in blocks:
        content = sync(store.get(f"{RECEIPTS}/{block.name}.json", default_buffer_prototype()))
        try:
            receipts[block.name] = json.loads(content.to_bytes() if content else b"")
        except ValueError:
            continue
    return receipts


@extensions_accepted()
def update_attributes(store: Store, **attributes: Any) -> None:
    zarr.open_group(store, mode="r+").update_attributes(attributes)
