"""Read the members or the stations' weights straight from their shards.

Zarr reads them too, but it spends longer on each chunk, even an absent one, than its bytes take.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from gpuens.archive.checks import Checks
from gpuens.archive.encoding import LZ4, ArrayFormat, rows_format
from gpuens.archive.metadata import Root
from gpuens.archive.shards import CRC_BYTES, read_chunks, read_index
from gpuens.archive.store import Store, map_concurrently
from gpuens.archive.tiling import Block, Tiling
from gpuens.backends.base import Float32s, Integers
from gpuens.models.rows import Rows, cells_of


@dataclass(frozen=True)
class RowReader:
    """Reads an array that is stored in rows, and checks every chunk that it reads.

    A missing or short file raises an OSError, and a wrong checksum a ValueError.
    """

    store: Store
    array: ArrayFormat
    checks: Checks | None = None  # against the manifests

    def blocks(self, sites: Integers, years: Integers) -> list[Block]:
        """Span some positions with a block in each file that holds any of them."""
        return [
            Block(*(slice(int(part[0]), int(part[-1]) + 1) for part in in_file))
            for in_file in self._by_file(np.unique(sites), np.unique(years))
        ]

    def read(self, block: Block) -> Rows:
        """Read the forecasts of some sites and years, which must be in one file."""
        _, issues, _, *repeats = self._forecast_shape
        sites, years = (np.arange(part.start, part.stop) for part in (block.sites, block.years))
        site, year, repeat, values = self._read_file(sites, years, np.arange(math.prod(repeats)))
        shape = (len(sites), issues, len(years), *repeats)
        cell = cells_of(site - sites[0], (year - years[0]) * math.prod(repeats) + repeat, shape)
        return Rows(shape, cell, values.reshape(len(cell), *values.shape[2:]))

    def select(self, key: Sequence[Any]) -> Float32s:
        """Read with an integer, slice or list of positions for each dimension, as xarray does."""
        asked = [np.arange(n)[part] for n, part in zip(self.array.sizes.values(), key, strict=True)]
        wanted = [np.unique(positions) for positions in asked]
        has_repeats = "repeat" in self.array.sizes
        sites, issues, years, *extra = wanted
        repeats = extra.pop(0) if has_repeats else np.zeros(1, np.int64)
        out = np.full(list(map(len, (sites, issues, years, repeats, *extra))), np.nan, np.float32)

        def fill(in_file: tuple[Integers, Integers]) -> None:
            site, year, repeat, values = self._read_file(*in_file, repeats)
            for axis, positions in enumerate((issues, *extra), start=1):
                if len(positions) < values.shape[axis]:
                    values = values.take(positions, axis)
            at = sites.searchsorted(site), slice(None), years.searchsorted(year)
            out[*at, repeats.searchsorted(repeat)] = values

        if out.size:
            map_concurrently(fill, self._by_file(sites, years))
        values = out.reshape(list(map(len, wanted)))
        for axis, (positions, distinct) in enumerate(zip(asked, wanted, strict=True)):
            if not np.array_equal(positions.ravel(), distinct):
                values = values.take(distinct.searchsorted(positions), axis)
        return values.reshape([len(positions) for positions in asked if positions.ndim])

    @property
    def _forecast_shape(self) -> tuple[int, ...]:
        return tuple(self.array.sizes.values())[: 4 if "repeat" in self.array.sizes else 3]

    def _by_file(self, sites: Integers, years: Integers) -> Iterator[tuple[Integers, Integers]]:
        """Split ascending positions among the files that hold them."""
        site_batch, _, year_block, *_ = self.array.file_shape
        return product(_split(sites, site_batch), _split(years, year_block))

    def _read_file(
        self, sites: Integers, years: Integers, repeats: Integers
    ) -> tuple[Integers, Integers, Integers, Float32s]:
        """Read what one file has at these ascending positions.

        Returns the site, year and repeat of each fold that is there, and (fold, issue, ...).
        """
        array = self.array
        assert array.chunk_shape
        site_batch, issues, year_block, *_ = array.file_shape
        year_chunk = array.chunk_shape[2]
        key = array.key({"site": int(sites[0]), "year": int(years[0])})

        # A chunk is checked whole, so all of its years are read.
        in_chunks = np.isin(np.arange(array.sizes["year"]) // year_chunk, years // year_chunk)
        site, year, repeat = np.meshgrid(sites, np.flatnonzero(in_chunks), repeats, indexing="ij")
        number = array.chunk_numbers(site % site_batch, year % year_block, repeat)
        index = read_index(self.store, key, math.prod(array.chunk_grid))
        is_there = index[number, 0] >= 0
        site, year, repeat, number = (part[is_there] for part in (site, year, repeat, number))

        extra = array.file_shape[len(self._forecast_shape) :]
        values = np.empty((len(site), issues, *extra), "<f4")
        numbers, starts = np.unique(number, return_index=True)
        crcs = self.checks.chunk_crcs(key, index) if self.checks else None
        self._fill_chunks(
            key, index[numbers], values, starts, None if crcs is None else crcs[numbers]
        )
        kept = slice(None) if in_chunks.sum() == len(years) else np.isin(year, years)
        return site[kept], year[kept], repeat[kept], values[kept]

    def _fill_chunks(
        self,
        key: str,
        entries: Integers,
        values: Float32s,
        starts: Integers,
        crcs: np.ndarray | None,
    ) -> None:
        """Read chunks into `values`, in which each begins at one of `starts`."""
        assert self.array.chunk_shape
        data, size = (
            values.ravel().view(np.uint8),
            values.itemsize * math.prod(self.array.chunk_shape),
        )
        edges = (np.append(starts, len(values)) * values[:1].nbytes).tolist()
        targets = [data[start:stop] for start, stop in pairwise(edges)]
        if self.array.is_compressed:
            chunks = [[np.empty(length - CRC_BYTES, np.uint8)] for length in entries[:, 1].tolist()]
            read_chunks(self.store, key, entries, chunks, crcs)
            for target, (chunk,) in zip(targets, chunks, strict=True):
                target[:] = np.frombuffer(LZ4.decode(chunk), np.uint8).reshape(size)[: len(target)]
        else:
            # The last chunk may run past the array's last year.
            chunks = [
                [target]
                if len(target) == size
                else [target, np.empty(size - len(target), np.uint8)]
                for target in targets
            ]
            read_chunks(self.store, key, entries, chunks, crcs)


def row_readers(root: Root, checks: Checks) -> dict[str, RowReader]:
    """Make a reader for each array that is stored in rows, just as gpuens writes them.

    Others, such as those of format 1 or of a copy with other chunks, are left to Zarr.
    """
    if not isinstance(tiling := root.attributes.get("tiling"), dict):
        return {}
    readers = {}
    for name, stored in root.nodes.items():
        if (dimensions := stored.get("dimension_names") or [])[:3] == ["site", "issue", "year"]:
            sizes = dict(zip(dimensions, stored["shape"], strict=True))
            for is_compressed in (False, True):
                array = rows_format(name, sizes, Tiling(**tiling), is_compressed=is_compressed)
                if array.metadata().items() <= stored.items():
                    readers[name] = RowReader(checks.store, array, checks)
    return readers


def _split(positions: Integers, file_size: int) -> list[Integers]:
    return np.split(positions, 1 + np.flatnonzero(np.diff(positions // file_size)))
