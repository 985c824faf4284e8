"""Fill an allocated archive block by block. A block counts as done once it has a receipt."""

import asyncio
import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import zarr
import zarr.api.asynchronous
from numcodecs import BitRound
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


def rounded_to_bits(values: np.ndarray, bits: int) -> np.ndarray:
    """Done before storing, not as a codec, so that any reader opens the archive."""
    return np.asarray(BitRound(bits).encode(values)).view(values.dtype).reshape(values.shape)


def write_block(store: Store, block: Block, variables: Mapping[str, np.ndarray]) -> None:
    async def write(name: str) -> None:
        array = await zarr.api.asynchronous.open_array(store=store, path=name, zarr_format=3)
        # Zarr's search for empty chunks costs as much as compressing them.
        array = array.with_config({"write_empty_chunks": True})
        await array.setitem((block.sites, slice(None), block.years), variables[name])

    async def write_all() -> None:
        await asyncio.gather(*map(write, variables))

    sync(write_all())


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
