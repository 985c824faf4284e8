import os

import numpy as np
import pytest

from gpuens import InputError
from gpuens.archive.metadata import is_empty
from gpuens.archive.store import DiskStore, InMemoryStore, open_store
from gpuens.data.files import replacing

HEX = "0123456789abcdef" * 2


@pytest.fixture
def disk(tmp_path):
    return DiskStore(tmp_path / "out.zarr")


@pytest.mark.parametrize("on_disk", [True, False])
def test_a_store_reads_lists_and_removes_by_key(disk, on_disk):
    store = disk if on_disk else InMemoryStore()
    store.write("a/c/0", b"old")
    store.write("a/c/0", [b"n", b"", memoryview(b"ew")])
    assert (store.create("ab", b"first"), store.create("ab", b"second")) == (True, False)
    assert [store.read(key) for key in ("a/c/0", "ab", "a", "b")] == [b"new", b"first", None, None]
    assert (sorted(store.children()), store.children("a/c")) == (["a", "ab"], ["0"])
    store.remove("a")
    assert store.children() == ["ab"]


@pytest.mark.parametrize("on_disk", [True, False])
def test_a_file_goes_to_and_from_many_parts_however_little_a_call_moves(disk, on_disk, monkeypatch):
    store, content = disk if on_disk else InMemoryStore(), np.arange(7500).astype(np.uint8)
    for name in ("readv", "writev"):
        call = getattr(os, name)
        monkeypatch.setattr(
            os, name, lambda fd, parts, call=call: call(fd, [*parts[:-1], parts[-1][:2]])
        )
    store.write("a", list(content.reshape(-1, 3)))
    assert store.read("a") == content.tobytes()
    found = np.zeros(7490, np.uint8)
    store.read_into("a", 10, list(found.reshape(-1, 5)))
    np.testing.assert_array_equal(found, content[10:])
    for key in ("a", "absent"):
        with pytest.raises(OSError, match=key):
            store.read_into(key, 11, [found])


@pytest.mark.skipif(os.name != "posix", reason="folders are synced only on POSIX")
def test_a_file_is_synced_before_it_is_named_and_its_folders_after(disk, monkeypatch):
    path, synced = disk.folder / "a/0", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    disk.write("a/0", b"x")
    folders = [(folder.stat().st_ino, True) for folder in path.parents[:3]]
    assert (synced[0], sorted(synced[1:])) == ((path.stat().st_ino, False), sorted(folders))


def test_a_failed_write_is_an_oserror_and_leaves_the_old_file_alone(disk, monkeypatch):
    def fail(descriptor):
        raise OSError("the disk is full")

    disk.write("a", b"old")
    with pytest.raises(FileExistsError):
        disk.write("a/b", b"below a file")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="the disk is full"):
        disk.write("a", b"new")
    assert (disk.children(), disk.read("a")) == (["a"], b"old")


def test_temporary_files_of_this_and_earlier_releases_are_removed(disk):
    kept = {"0", ".notes", "draft.partial", ".draft.partial"}
    for name in (*kept, f".0.{HEX}.partial", f".zarr.json.{HEX}.partial"):
        disk.write(f"a/{name}", b"")
    for name in ("1", "zarr.json"):
        with replacing(disk.folder / name) as temp:
            temp.touch()
        disk.write(f"a/{temp.name}", b"")
    disk.remove_temp_files()
    assert set(disk.children("a")) == kept


@pytest.mark.parametrize("name", [f".zarr.json.{HEX}.partial", f".{HEX}.partial.json"])
def test_a_run_killed_while_writing_the_root_leaves_an_empty_store(disk, name):
    disk.write("receipts/runs/1.json", b"")
    disk.write(name, b"{")
    assert is_empty(disk)
    disk.write("notes.txt", b"")
    assert not is_empty(disk)


def test_a_location_is_a_folder_or_on_s3(tmp_path):
    assert open_store(tmp_path / "new").folder == (tmp_path / "new").resolve()
    assert not (tmp_path / "new").exists()
    with pytest.raises(InputError, match="a folder on a disk, or begin with s3://"):
        open_store("memory://out.zarr")
