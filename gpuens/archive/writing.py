"""Fill an allocated archive block by block. A block counts as done once it has a receipt."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync

from gpuens.archive.layout import RECEIPTS, extensions_accepted
from gpuens.archive.tiling import Block

Receipt = dict[str, Any]


def write_block(store: Store, block: Block, variables: Mapping[str, np.ndarray]) -> None:
    root = zarr.open_group(store, mode="r+")
    for name, values in variables.items():
        array = root[name]
        assert isinstance(array, zarr.Array)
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
