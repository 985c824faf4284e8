"""Store uploaded files and zips in the data folder, and remove them."""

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
ZIP_SIGNATURE = b"PK\x03\x04"
GZIP_SIGNATURE = b"\x1f\x8b"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
HDF5_OFFSETS = (0, *(2**n for n in range(9, 20)))  # where in a block its signature may lie
ENCRYPTED_FLAG = 1
BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # others unpack without a limit


def store(jobs: Jobs, name: str, received: Path, replace: bool) -> list[StoredFile]:
    """Move an upload into the data folder as `name`, or unpack it there if it is a zip.

    Nothing changes unless every file can be stored. `received` must be in a scratch folder of its
    own, where a zip's files are staged.
    """
    root = jobs.root
    with _reporting_damage(name):
        staged = _unzip(root, name, received) if name.lower().endswith(".zip") else {name: received}
    bytes_left = root.max_unpacked_mb * 2**20
    for file_name, path in staged.items():
        with _reporting_damage(file_name):
            bytes_left -= _unpacked_bytes(file_name, path, bytes_left)
        if bytes_left < 0:
            raise _too_large(root, name)

    targets = {file_name: within(root.data, file_name) for file_name in staged}
    changed = {
        file_name: target
        for file_name, target in targets.items()
        if not _is_stored_already(staged[file_name], target, replace)
    }
    folders = {parent for target in changed.values() for parent in target.parents}
    if clashes := folders.intersection(changed.values()):
        raise InputError(f"{name}: it holds {min(clashes).name} as both a file and a folder.")
    jobs.check_not_in_use(set(changed))

    for file_name, target in changed.items():
        with staged[file_name].open("rb") as file:
            os.fsync(file.fileno())  # a job that is accepted must find it after a power cut
        target.parent.mkdir(parents=True, exist_ok=True)
        staged[file_name].replace(target)
    return [describe_file(target, root.data) for target in targets.values()]


def remove(jobs: Jobs, name: str) -> None:
    """Delete a file or a folder of the data, unless an active job reads it."""
    data = jobs.root.data
    if not (path := within(data, name)).exists():
        raise RefusedError(404, f"There is no file '{name}'.")
    files = files_under(path) if path.is_dir() else [path]
    jobs.check_not_in_use({str(file.relative_to(data)) for file in files})
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink()


def describe_file(path: Path, folder: Path) -> StoredFile:
    """Give a file's name within a folder, and its size."""
    return StoredFile(name=path.relative_to(folder).as_posix(), bytes=path.stat().st_size)


def _is_stored_already(staged: Path, target: Path, replace: bool) -> bool:
    """Tell whether the target has the same content. Refuse other content, unless `replace`."""
    if target.is_dir() or any(parent.is_file() for parent in target.parents):
        raise RefusedError(409, f"{target}: a file and a folder cannot share a name.")
    if not target.exists():
        return False
    is_same = filecmp.cmp(staged, target, shallow=False)
    if not (is_same or replace):
        raise RefusedError(
            409, f"{target}: another file has that name. Add ?replace=true to replace it."
        )
    return is_same


def _unzip(root: Root, name: str, received: Path) -> dict[str, Path]:
    """Unpack a zip beside itself, and map each file's name in the data folder to its copy."""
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
            if entry.compress_type not in BOUNDED_METHODS or entry.flag_bits & ENCRYPTED_FLAG:
                raise InputError(f"{name}: {inner!r} is encrypted, or not packed with deflate.")
            if parts[0] == "__MACOSX" or any(part.startswith(".") for part in parts):
                continue
            path = received.with_name(str(number))
            staged[f"{name[: -len('.zip')]}/{inner}"] = path
            with archive.open(entry) as packed, path.open("wb") as file:
                shutil.copyfileobj(packed, file)
    if not staged:
        raise InputError(f"{name}: it holds no files.")
    return staged


def _unpacked_bytes(name: str, path: Path, max_bytes: float) -> int:
    """Measure a file, unpacked if it is a workbook or gzip. Stop counting beyond `max_bytes`.

    HDF5, and so NetCDF-4, is refused: it can take its values from any file on the machine.
    """
    with path.open("rb") as file:
        start = file.read(4)
    if start == ZIP_SIGNATURE:
        with zipfile.ZipFile(path) as workbook:
            return sum(entry.file_size for entry in workbook.infolist())
    size = 0
    with gzip.open(path) if start.startswith(GZIP_SIGNATURE) else path.open("rb") as content:
        while size <= max_bytes and (block := content.read(1 << 20)):
            if any(block.startswith(HDF5_SIGNATURE, offset) for offset in HDF5_OFFSETS):
                raise InputError(
                    f"{name}: NetCDF-4 can point at other files, so it cannot be uploaded. Convert "
                    "it with 'nccopy -k classic', or have it put in the service's data folder."
                )
            size += len(block)
    return size


@contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    """Turn the errors of a damaged zip or gzip file into an InputError that names it."""
    damage = zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, NotImplementedError
    try:
        yield
    except (*damage, UnicodeError) as error:
        raise InputError(f"{name}: it is damaged, and cannot be unpacked ({error}).") from None


def _too_large(root: Root, name: str) -> RefusedError:
    limit = format_bytes(root.max_unpacked_mb * 2**20)
    return RefusedError(413, f"{name}: unpacked, it is over this service's limit of {limit}.")
