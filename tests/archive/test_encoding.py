"""Our files against Zarr's own reader and writer."""

import json
import math

import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec

import gpuens
from gpuens.archive.checks import Checks
from gpuens.archive.encoding import ArrayFormat, rows_format
from gpuens.archive.forecast_rows import forecast_rows
from gpuens.archive.manifests import damaged_files
from gpuens.archive.metadata import required_root
from gpuens.archive.row_reader import RowReader, row_readers
from gpuens.archive.store import DiskStore, InMemoryStore
from gpuens.archive.tiling import Block, Tiling
from gpuens.archive.write import encode_block
from gpuens.models.rows import Rows, cells_of

LOO = {"site": 5, "issue": 2, "year": 11, "member": 7}
DROP10 = {"site": 5, "issue": 2, "year": 11, "repeat": 3, "element": 2, "slot": 4}


def store_in_rows(store, sizes, is_compressed):
    """Store random values, with blank years and short last blocks. Return them and their format."""
    random, has_repeats = np.random.default_rng(1), "repeat" in sizes
    tiling = Tiling(5, 11, 2, 6, site_chunk=1, year_chunk=1 if has_repeats else 3)
    array = rows_format("v", sizes, tiling, is_compressed=is_compressed)
    values = random.random(list(sizes.values()), np.float32)
    values[1, :, :3] = values[2, 0] = values[4] = np.nan
    is_made = random.random((5, 11, 3)) < 0.4 if has_repeats else np.ones((5, 11), bool)
    np.moveaxis(values, 1, is_made.ndim)[~is_made] = np.nan
    store.write("v/zarr.json", json.dumps(array.metadata()).encode())
    checksums = {}
    for block in tiling.blocks:
        part = values[block.sites, :, block.years]
        shape = part.shape[: is_made.ndim + 1]
        made = is_made[block.sites, block.years].reshape(len(part), -1)
        cell = cells_of(*np.nonzero(made), shape)
        rows = Rows(shape, cell, part.reshape(-1, *part.shape[len(shape) :])[cell])
        for key, file in encode_block({"v": array}, block, {"v": rows}).items():
            store.write(key, file.content)
            checksums[key] = file.checksum
    return values, array, checksums


@pytest.mark.parametrize("is_compressed", [False, True])
@pytest.mark.parametrize("sizes", [LOO, DROP10])
def test_zarr_reads_our_shards_and_we_read_its(tmp_path, sizes, is_compressed):
    store = DiskStore(tmp_path)
    values, array, checksums = store_in_rows(store, sizes, is_compressed)
    theirs = zarr.open_array(tmp_path / "v", config={"write_empty_chunks": False})
    np.testing.assert_array_equal(theirs[:], values)
    assert damaged_files(store, checksums) == {}

    reader, whole = RowReader(store, array), [slice(None)] * len(sizes)
    np.testing.assert_array_equal(reader.select(whole), values)
    part = reader.read(Block(slice(3, 4), slice(7, 11)))
    np.testing.assert_array_equal(part.dense(), values[3:4, :, 7:11])
    theirs[:4] = 2 * values[:4]
    np.testing.assert_array_equal(reader.select(whole), 2 * values)


@pytest.mark.parametrize(
    "key",
    [
        (3, 1, 10, 2, 0, 3),
        (slice(1, 4), 0, [9, 2, 2], slice(None, None, 2), slice(None), [3, 0]),
        (slice(0, 0), slice(None), 4, [1], 1, slice(1, 3)),
    ],
)
@pytest.mark.parametrize("sizes", [LOO, DROP10])
def test_a_selection_is_that_of_xarray(sizes, key):
    store, key = InMemoryStore(), key[: len(sizes)]
    values, array, _ = store_in_rows(store, sizes, is_compressed=False)
    expected = xr.Variable(list(sizes), values)[key].values
    np.testing.assert_array_equal(RowReader(store, array).select(key), expected, strict=True)


def test_a_change_of_any_byte_of_a_shard_is_found():
    store, key = InMemoryStore(), "v/c.1.0.1.0"
    _, array, checksums = store_in_rows(store, LOO, is_compressed=False)
    whole = store.read(key)
    for position in range(0, len(whole), 3):
        store.write(key, whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
        assert damaged_files(store, {key: checksums[key]}) == {key: "corrupted"}
        with pytest.raises(ValueError, match="checksum"):
            RowReader(store, array).read(Block(slice(2, 4), slice(6, 11)))
    for other in (whole + b"0", store.read("v/c.0.0.1.0")):
        store.write(key, other)
        assert damaged_files(store, {key: checksums[key]}) == {key: "corrupted"}


@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_shard_of_a_larger_ensemble_is_refused(is_compressed):
    store = InMemoryStore()
    _, array, _ = store_in_rows(store, LOO, is_compressed)
    store_in_rows(store, LOO | {"member": 9}, is_compressed)
    with pytest.raises(ValueError, match=r"checksum|size"):
        RowReader(store, array).read(Block(slice(0, 2), slice(0, 6)))


def test_members_are_written_from_their_own_memory():
    array = rows_format("v", LOO, Tiling(5, 11, 5, 11, 1, 11), is_compressed=False)
    cell = cells_of(*np.nonzero(np.ones((5, 11))), (5, 2, 11))
    rows = Rows((5, 2, 11), cell, np.ones((len(cell), 7), np.float32))
    parts = [part for part in array.encode_rows(rows).content if isinstance(part, np.ndarray)]
    assert sum(len(part) for part in parts if np.shares_memory(part, rows.values)) == 4 * 770


@pytest.mark.parametrize(
    ("dtype", "blank"), [("float64", math.nan), ("int8", -1), ("bool", 0), ("U3", "")]
)
@pytest.mark.filterwarnings("ignore:.*FixedLengthUTF32")
def test_a_chunk_and_its_metadata_are_those_that_zarr_writes(tmp_path, dtype, blank):
    values = np.arange(120).reshape(3, 40).astype(dtype)
    array = ArrayFormat("v", {"a": 3, "b": 40}, values.dtype, blank, (4, 40))
    theirs = zarr.create_array(
        tmp_path / "v",
        shape=(3, 40),
        dtype=dtype,
        chunks=(4, 40),
        fill_value=values.dtype.type(blank),
        compressors=(BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()),
        dimension_names=("a", "b"),
        chunk_key_encoding={"name": "default", "separator": "."},
    )
    theirs[:] = values
    assert array.encode(values).content == (tmp_path / array.key({})).read_bytes()
    ours = zarr.Array.from_dict(theirs.store_path, array.metadata())
    assert ours.metadata.to_dict() == theirs.metadata.to_dict()


@pytest.mark.filterwarnings("ignore:Consolidated metadata|.*FixedLengthUTF32")
def test_only_the_forecasts_of_drop10_are_stored_and_a_recompressed_copy_gives_the_same(
    basin, tmp_path
):
    settings = {"validation": "drop10", "repeats": 4, "members": 2000}
    archive = basin.run(tmp_path / "out.zarr", settings=settings)
    plain = xr.open_zarr(tmp_path / "out.zarr", chunks=None).load()
    xr.testing.assert_identical(archive, plain)
    made = int((plain.status != 6).sum())
    stored = sum(path.stat().st_size for path in tmp_path.glob("out.zarr/volume/c.*"))
    assert 1 < stored / (made * 2000 * 4) < 1.02

    encoding = {"volume": {"compressors": [ZstdCodec()]}}
    plain.drop_encoding().to_zarr(tmp_path / "copy.zarr", encoding=encoding)
    for name, in_rows in (("out.zarr", {"volume", "station_weight"}), ("copy.zarr", set())):
        root = required_root(store := DiskStore(tmp_path / name))
        assert set(row_readers(root, Checks(store, root))) == in_rows
    copy = gpuens.open_archive(tmp_path / "copy.zarr")
    np.testing.assert_array_equal(copy.volume, archive.volume)
    (tmp_path / "out.zarr/volume/c.0.0.0.0.0").write_bytes(b"short")
    with pytest.raises(gpuens.InputError, match=r"volume/c\.0\.0\.0\.0\.0 is truncated"):
        list(forecast_rows(gpuens.open_archive(tmp_path / "out.zarr")))
