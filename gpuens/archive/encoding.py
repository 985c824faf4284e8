"""Turn a block's values into the archive's files. That happens in memory, apart from any store."""

import asyncio
from collections.abc import Mapping

import numpy as np
import zarr.api.asynchronous
from numcodecs import BitRound
from zarr.abc.buffer import Buffer
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import MemoryStore

from gpuens.archive.place import Content
from gpuens.archive.tiling import Block


def rounded_to_bits(values: np.ndarray, bits: int) -> np.ndarray:
    """Done before storing, not as a codec, so that any reader opens the archive."""
    return np.asarray(BitRound(bits).encode(values)).view(values.dtype).reshape(values.shape)


def encode_block(
    metadata: Mapping[str, bytes], block: Block, variables: Mapping[str, np.ndarray]
) -> dict[str, Content]:
    """`metadata` has each array's zarr.json. It and the result are by key."""
    as_buffer = default_buffer_prototype().buffer.from_bytes
    files: dict[str, Buffer] = {key: as_buffer(content) for key, content in metadata.items()}

    async def encode(name: str) -> None:
        store = MemoryStore(files)
        array = await zarr.api.asynchronous.open_array(store=store, path=name, zarr_format=3)
        # With every chunk written, an absent one is known to be damage.
        array = array.with_config({"write_empty_chunks": True})
        dimensions = getattr(array.metadata, "dimension_names", ())
        await array.setitem(
            tuple(block.slices.get(d, slice(None)) for d in dimensions), variables[name]
        )

    async def encode_all() -> None:
        await asyncio.gather(*map(encode, variables))

    sync(encode_all())
    return {key: files[key].as_numpy_array().data for key in sorted(files) if key not in metadata}
