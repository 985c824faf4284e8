"""How an array's values become the files of Zarr version 3, and the metadata that say so.

Zarr's own writer copies each chunk several times, which takes longer than drawing its members.
The tests hold these files to those that it writes.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import Blosc, blosc

from gpuens.archive.manifests import Checksum, checksum
from gpuens.archive.shards import build_shard, crc32c
from gpuens.archive.store import Content, Part
from gpuens.archive.tiling import Tiling
from gpuens.models.rows import Rows

blosc.use_threads = False  # its threads would store a chunk's blocks in no fixed order
LZ4 = Blosc(cname="lz4", clevel=1, shuffle=Blosc.SHUFFLE)
BYTES_CODEC = {"name": "bytes", "configuration": {"endian": "little"}}
CRC_CODEC = {"name": "crc32c"}


@dataclass(frozen=True)
class EncodedFile:
    """A file that is ready to be stored. Its content may refer to the array that it came from."""

    content: Content
    checksum: Checksum


@dataclass(frozen=True)
class ArrayFormat:
    """How an array is stored: in files that are each one chunk, or a shard of chunks.

    An array that is `in_rows` has the dimensions (site, issue, year[, repeat], ...). Its chunk is
    some years of one site, or one year and repeat, with the issue dates stored within the years.
    That makes it a run of a block's `Rows`.
    """

    name: str
    sizes: dict[str, int]
    dtype: np.dtype
    blank: float | str  # the fill value
    file_shape: tuple[int, ...]
    chunk_shape: tuple[int, ...] | None = None  # if the files are shards
    in_rows: bool = False
    is_compressed: bool = True  # only an array that is `in_rows` may not be

    @property
    def chunk_grid(self) -> tuple[int, ...]:
        """The number of chunks along each dimension of a file."""
        shapes = zip(self.file_shape, self.chunk_shape or self.file_shape, strict=True)
        return tuple(file // chunk for file, chunk in shapes)

    def key(self, starts: Mapping[str, int]) -> str:
        """Name the file that holds some positions. Along other dimensions, it is the first.

        All of an array's files are in one folder, since each new folder would have to be synced.
        """
        sizes = zip(self.sizes, self.file_shape, strict=True)
        return ".".join([f"{self.name}/c", *(str(starts.get(dim, 0) // n) for dim, n in sizes)])

    def metadata(self) -> dict[str, Any]:
        """Build the array's zarr.json, but for its attributes."""
        data_type: Any = self.dtype.name
        if self.dtype.kind == "U":
            data_type = _named("fixed_length_utf32", length_bytes=self.dtype.itemsize)
        blank = np.array(self.blank, self.dtype).item()
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.sizes.values()),
            "dimension_names": list(self.sizes),
            "data_type": data_type,
            "fill_value": "NaN" if self.dtype.kind == "f" and math.isnan(blank) else blank,
            "chunk_grid": _named("regular", chunk_shape=list(self.file_shape)),
            "chunk_key_encoding": _named("default", separator="."),
            "codecs": self._codecs(),
        }

    def _codecs(self) -> list[Any]:
        codecs: list[Any] = [BYTES_CODEC if self.dtype.itemsize > 1 else {"name": "bytes"}]
        if self.in_rows:
            codecs.insert(0, _named("transpose", order=[0, 2, 1, *range(3, len(self.sizes))]))
        if self.is_compressed:
            options = {"cname": LZ4.cname, "clevel": LZ4.clevel, "shuffle": "shuffle"}
            codecs.append(_named("blosc", typesize=self.dtype.itemsize, blocksize=0, **options))
        codecs.append(CRC_CODEC)
        if self.chunk_shape is None:
            return codecs
        index = {"index_codecs": [BYTES_CODEC, CRC_CODEC], "index_location": "start"}
        return [
            _named("sharding_indexed", chunk_shape=list(self.chunk_shape), codecs=codecs, **index)
        ]

    def encode(self, values: np.ndarray) -> EncodedFile:
        """Encode one file's values. At the array's edges, they are fewer than it has room for."""
        if values.shape != self.file_shape:
            padded = np.full(self.file_shape, self.blank, self.dtype)
            padded[tuple(map(slice, values.shape))] = values
            values = padded
        if self.chunk_shape is None:
            chunk = self._compressed([self._bytes(values)])
            content = b"".join([*chunk, crc32c(chunk)])
            return EncodedFile(content, checksum(content))
        chunks = {}
        for number, place in enumerate(np.ndindex(self.chunk_grid)):
            sizes = zip(place, self.chunk_shape, strict=True)
            region = tuple(slice(i * size, (i + 1) * size) for i, size in sizes)
            chunks[number] = self._compressed([self._bytes(values[region])])
        return self._shard(chunks)

    def encode_rows(self, rows: Rows) -> EncodedFile:
        """Encode a block's rows. Unless they are compressed, the file is their own memory.

        A chunk that is all NaN is left out.
        """
        assert self.chunk_shape
        issues, years = self.chunk_shape[1:3]
        site, _, year, *repeat = np.unravel_index(rows.cell[::issues], rows.shape)
        numbers, starts = np.unique(self.chunk_numbers(site, year, *repeat), return_index=True)
        stops = np.append(starts, len(site))[1:]
        by_year = rows.values.reshape(len(site), math.prod(self.chunk_shape) // years)
        data, step = self._bytes(by_year), by_year[:1].nbytes
        # The last chunk may run past the array's last year.
        padding = self._bytes(np.full((-self.sizes["year"] % years, by_year.shape[1]), np.nan))
        may_be_blank = np.isnan(by_year[starts, 0])
        chunks = {}
        for number, start, stop, unsure in np.c_[numbers, starts, stops, may_be_blank].tolist():
            if not (unsure and np.isnan(by_year[start:stop]).all()):
                chunk: list[Part] = [data[start * step : stop * step]]
                if stop - start < years:
                    chunk.append(padding)
                chunks[number] = self._compressed(chunk) if self.is_compressed else chunk
        return self._shard(chunks)

    def chunk_numbers(self, site: Any, year: Any, repeat: Any = 0) -> np.ndarray:
        """Number the chunks that hold these positions in a file of an array that is `in_rows`."""
        assert self.chunk_shape
        _, _, year_chunks, repeats, *_ = self.chunk_grid  # without repeats, the fourth is 1
        return np.asarray((site * year_chunks + year // self.chunk_shape[2]) * repeats + repeat)

    def _bytes(self, values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values, self.dtype.newbyteorder("<")).ravel().view(np.uint8)

    def _compressed(self, chunk: Sequence[Part]) -> list[Part]:
        whole = chunk[0] if len(chunk) == 1 else b"".join(chunk)
        return [LZ4.encode(np.frombuffer(whole, self.dtype))]

    def _shard(self, chunks: Mapping[int, Sequence[Part]]) -> EncodedFile:
        count = math.prod(self.chunk_grid)
        parts, crcs, crc32 = build_shard(chunks, count)
        size = sum(map(len, parts))
        return EncodedFile(parts, Checksum(size=size, crc32=crc32, chunks=count, chunk_crcs=crcs))


def rows_format(
    name: str, sizes: dict[str, int], tiling: Tiling, *, is_compressed: bool
) -> ArrayFormat:
    """Describe how a variable that tasks hold as `Rows` is stored."""
    chunk = {"site": 1, "year": tiling.year_chunk, "repeat": 1}
    return ArrayFormat(
        name,
        sizes,
        np.dtype("float32"),
        math.nan,
        file_shape=shape_of(sizes, tiling.block_sizes),
        chunk_shape=shape_of(sizes, chunk),
        in_rows=True,
        is_compressed=is_compressed,
    )


def shape_of(sizes: Mapping[str, int], parts: Mapping[str, int]) -> tuple[int, ...]:
    """Return the shape of a part of an array, which is whole along the dimensions not named."""
    return tuple(parts.get(dimension, size) for dimension, size in sizes.items())


def _named(name: str, **configuration: Any) -> dict[str, Any]:
    return {"name": name, "configuration": configuration}
