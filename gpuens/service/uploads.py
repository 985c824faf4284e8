"""Move an uploaded file, or the files of an uploaded zip, into the data folder."""

import filecmp
import gzip
import os
import shutil
import stat
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gpuens.errors import InputError, format_bytes
from gpuens.service.jobs import Jobs
from gpuens.service.root import Root, files_under, within
from gpuens.service.schemas import RefusedError, StoredFile

MAX_ZIPPED_FILES = 10_000
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # others unpack without a limit


def described_file(path: Path, folder: Path) -> StoredFile:
    return StoredFile(name=path.relative_to(folder).as_posix(), bytes=path.stat().st_size)


def store(jobs: Jobs, name: str, received: Path, replace: bool) -> list[StoredFile]:
    """Nothing changes unless every file can be stored. `received` is in a folder of its own."""
    root, is_zip = jobs.root, name.lower().endswith(".zip")
    with _damage_named(name):
        staged = _unzipped(root, name, received) if is_zip else {name: received}
    room = root.max_unpacked_mb * 2**20
    for own_name, path in staged.items():
        with _damage_named(own_name):
            room -= _unpacked_bytes(own_name, path, room)
        if room < 0:
            raise _too_large(root, name)
    targets = {own_name: within(root.data, own_name) for own_name in staged}
    new = {n: t for n, t in targets.items() if not _is_stored_already(staged[n], t, replace)}
    if folders := {parent for target in new.values() for parent in target.parents} & {
        *new.values()
    }:
        raise InputError(f"{name}: it holds {min(folders).name} as both a file and a folder.")
    jobs.check_not_in_use(set(new))
    for own_name, target in new.items():
        with staged[own_name].open("rb") as file:
            os.fsync(file.fileno())  # a job that is accepted must find it after a power cut
        target.parent.mkdir(parents=True, exist_ok=True)
        staged[own_name].replace(target)
    return [described_file(target, root.data) for target in targets.values()]


def remove(jobs: Jobs, name: str) -> None:
    data = jobs.root.data
    if not (path := within(data, name)).exists():
        raise RefusedError(404, f"There is no file '{name}'.")
    files = files_under(path) if path.is_dir() else [path]
    jobs.check_not_in_use({str(file.relative_to(data)) for file in files})
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink()


def _is_stored_already(staged: Path, target: Path, replace: bool) -> bool:
    if target.is_dir() or any(parent.is_file() for parent in target.parents):
        raise RefusedError(409, f"{target}: a file and a folder cannot share a name.")
    if not target.exists():
        return False
    if (is_same := filecmp.cmp(staged, target, shallow=False)) or replace:
        return is_same
    raise RefusedError(
        409, f"{target}: another file has that name. Add ?replace=true to replace it."
    )


def _unzipped(root: Root, name: str, received: Path) -> dict[str, Path]:
    staged = {}
    with zipfile.ZipFile(received) as archive:
        entries = [entry for entry in archive.infolist() if not entry.filename.endswith("/")]
        if len(entries) > MAX_ZIPPED_FILES:
            raise RefusedError(413, f"{name}: it has over {MAX_ZIPPED_FILES:,} files.")
        if sum(entry.file_size for entry in entries) > root.max_unpacked_mb * 2**20:
            raise _too_large(root, name)
        for number, entry in enumerate(entries):
            inner = entry.filename.replace("\\", "/").removeprefix("./")
            parts = inner.split("/")
            if ".." in parts or not parts[0] or stat.S_ISLNK(entry.external_attr >> 16):
                raise InputError(f"{name}: {inner!r} is a link, or leads out of its folder.")
            if entry.compress_type not in BOUNDED_METHODS or entry.flag_bits & 1:
                raise InputError(f"{name}: {inner!r} is encrypted, or not packed with deflate.")
            if parts[0] == "__MACOSX" or any(part.startswith(".") for part in parts):
                continue
            staged[f"{name[:-4]}/{inner}"] = path = received.with_name(str(number))
            with archive.open(entry) as packed, path.open("wb") as file:
                shutil.copyfileobj(packed, file)
    if not staged:
        raise InputError(f"{name}: it holds no files.")
    return staged


def _unpacked_bytes(name: str, path: Path, most: float) -> int:
    """Of a workbook or a gzip file too. The count stops once it is over `most`."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"PK\x03\x04":
        with zipfile.ZipFile(path) as workbook:
            return sum(entry.file_size for entry in workbook.infolist())
    size = 0
    with gzip.open(path) if start.startswith(b"\x1f\x8b") else path.open("rb") as content:
        while size <= most and (block := content.read(1 << 20)):
            # HDF5 can take its values from any file on the machine. It may start at a power of two.
            if any(
                block.startswith(HDF5_SIGNATURE, at) for at in (0, *(2**n for n in range(9, 20)))
            ):
                raise InputError(
                    f"{name}: NetCDF-4 can point at other files, so it cannot be uploaded. Convert "
                    "it with 'nccopy -k classic', or have it put in the service's data folder."
                )
            size += len(block)
    return size


@contextmanager
def _damage_named(name: str) -> Iterator[None]:
    damage = zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, NotImplementedError
    try:
        yield
    except (*damage, UnicodeError) as error:
        raise InputError(f"{name}: it is damaged, and cannot be unpacked ({error}).") from None


def _too_large(root: Root, name: str) -> RefusedError:
    most = format_bytes(root.max_unpacked_mb * 2**20)
    return RefusedError(413, f"{name}: unpacked, it is over this service's limit of {most}.")
