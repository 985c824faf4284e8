"""Chunk shapes and codecs for the members: writing, and the two common reads, on one core."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import zarr
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import synthetic_job
from benchmarks.common.measuring import best_seconds, one_core
from gpuens.archive.layout import CODECS
from gpuens.archive.tiling import plan_tiling
from gpuens.archive.write import rounded_to_bits

Codecs = tuple[BytesBytesCodec, ...]


def _measure_one(
    name: str, volume: np.ndarray, path: Path, chunk: tuple[int, int], codecs: Codecs
) -> Iterator[Figure]:
    """Write `volume` in chunks of (sites, years), then read one site and one year."""
    _, issues, years, members = volume.shape
    array = zarr.create_array(
        path,
        shape=volume.shape,
        shards=(48, issues, years, members),
        chunks=(chunk[0], issues, chunk[1], members),
        dtype="float32",
        compressors=codecs,
        config={"write_empty_chunks": True},
        overwrite=True,
    )
    yield Figure(f"{name}, write", best_seconds(partial(array.__setitem__, ..., volume), 3), "s")
    yield Figure(f"{name}, size", 100 * array.nbytes_stored() / volume.nbytes, "%")
    yield Figure(f"{name}, read one site", 1e3 * best_seconds(lambda: array[100]), "ms")
    yield Figure(f"{name}, read one year", 1e3 * best_seconds(lambda: array[:, :, 17]), "ms")


def measure(scratch: Path) -> Iterator[Figure]:
    volume = gpuens.hindcast(synthetic_job(scratch, 200), backend="cpu")["volume"].values[:192]
    tiling = plan_tiling(2000, 40, 7000, None)
    yield Figure("sites in a chunk of the large job", tiling.site_chunk)
    yield Figure("years in a chunk of the large job", tiling.year_chunk)
    trials: dict[str, tuple[tuple[int, int], Codecs]] = {
        f"{sites} sites × {years} years, lz4": ((sites, years), CODECS)
        for sites, years in ((1, 1), (1, 40), (48, 1), (3, 2), (6, 5), (12, 10))
    }
    for name, codec in (
        ("Blosc zstd", BloscCodec(cname="zstd", clevel=1, shuffle="shuffle")),
        ("plain zstd", ZstdCodec(level=1)),
    ):
        trials[f"6 sites × 5 years, {name}"] = (6, 5), (codec, Crc32cCodec())
    trials["6 sites × 5 years, uncompressed"] = (6, 5), (Crc32cCodec(),)
    with one_core():
        rounded = rounded_to_bits(volume, 7)
        yield from _measure_one("keep_bits = 7", rounded, scratch / "storage.zarr", (6, 5), CODECS)
        for name, (chunk, codecs) in trials.items():
            yield from _measure_one(name, volume, scratch / "storage.zarr", chunk, codecs)
