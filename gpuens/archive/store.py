"""Where an archive's files are kept: on a disk, on S3 or in memory.

A key is a file's path within the archive.
"""

import io
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import takewhile
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import fsspec
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import Store as ZarrStore
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, LocalStore, MemoryStore

from gpuens.data.files import is_temp_name, replacing
from gpuens.errors import InputError, require_extra

Item = TypeVar("Item")
Result = TypeVar("Result")
Part = Any  # bytes, or a flat array of them
Content = bytes | list[Part]  # a file, whole or in parts

CONCURRENT_REQUESTS = 8
MAX_SYNC_THREADS = 32
MAX_PARTS_A_CALL = 1024  # IOV_MAX on Linux and macOS
S3_OPTIONS = {
    "use_listings_cache": False,  # other processes write here
    "config_kwargs": {"retries": {"mode": "standard", "max_attempts": 8}},
}


class Store(ABC):
    """The files of one archive, by key.

    Failures are `OSError`s. A store on a disk or on S3 can be sent to a worker.
    """

    name: str

    def __str__(self) -> str:
        return self.name

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""

    def read_into(self, key: str, start: int, parts: Sequence[Part]) -> None:
        """Fill some arrays in turn from a file's bytes. Raise if it is absent or too short."""
        size = sum(map(len, parts))
        if len(content := self._read_range(key, start, start + size)) < size:
            raise OSError(f"{key} is missing or too short")
        stream = io.BytesIO(content)
        for part in parts:
            stream.readinto(part)

    def _read_range(self, key: str, start: int, stop: int) -> bytes:
        return (self.read(key) or b"")[start:stop]

    @abstractmethod
    def write(self, key: str, content: Content) -> None:
        """Write a file durably. A reader sees the old file or the new one, never a part."""

    @abstractmethod
    def create(self, key: str, content: bytes) -> bool:
        """Write a file if it is new. Of several callers with one key, only one gets True."""

    @abstractmethod
    def children(self, folder: str = "") -> list[str]:
        """List the names of the files and folders directly in a folder."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file, or a folder with all that it holds. It need not exist."""

    @abstractmethod
    def zarr_store(self) -> ZarrStore:
        """Return the same files as a store that Zarr can read."""

    def free_bytes(self) -> int | None:
        """Return the free space, or None where there is no known limit."""
        return None

    def remove_temp_files(self) -> None:  # noqa: B027
        """Remove the half-written files that killed writers left."""

    def write_changed(
        self, files: Mapping[str, Content], before_waiting: Callable[[], None] = lambda: None
    ) -> None:
        """Write the files that differ from those stored, so a repair rewrites only the damage.

        `before_waiting` is called once little is left but to wait for the disk or the network.
        """

        def write(key: str) -> None:
            if self._differs(key, files[key]):
                self.write(key, files[key])

        before_waiting()
        map_concurrently(write, files)

    def _differs(self, key: str, content: Content) -> bool:
        return (stored := self.read(key)) is None or stored != joined(content)


class InMemoryStore(Store):
    """The archive of a run that has no output."""

    name = "the archive in memory"

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}

    def read(self, key: str) -> bytes | None:
        return self.files.get(key)

    def write(self, key: str, content: Content) -> None:
        self.files[key] = joined(content)

    def create(self, key: str, content: bytes) -> bool:
        return self.files.setdefault(key, content) is content

    def children(self, folder: str = "") -> list[str]:
        prefix = f"{folder}/".lstrip("/")
        inside = [key.removeprefix(prefix) for key in list(self.files) if key.startswith(prefix)]
        return list({key.partition("/")[0] for key in inside})

    def remove(self, key: str) -> None:
        for stored_key in list(self.files):
            if f"{stored_key}/".startswith(f"{key}/"):
                del self.files[stored_key]

    def zarr_store(self) -> ZarrStore:
        as_buffer = default_buffer_prototype().buffer.from_bytes
        files = {key: as_buffer(file) for key, file in self.files.items()}
        return MemoryStore(files, read_only=True)


class DiskStore(Store):
    """An archive in a folder, on a local or shared disk."""

    def __init__(self, folder: Path) -> None:
        self.name, self.folder = str(folder), folder.resolve()

    def read(self, key: str) -> bytes | None:
        try:
            return (self.folder / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def read_into(self, key: str, start: int, parts: Sequence[Part]) -> None:
        with (self.folder / key).open("rb", buffering=0) as file:
            file.seek(start)
            _transfer(file, parts, reading=True)

    def write(self, key: str, content: Content) -> None:
        self._write_all({key: content}, lambda: None)

    def write_changed(
        self, files: Mapping[str, Content], before_waiting: Callable[[], None] = lambda: None
    ) -> None:
        changed = {key: content for key, content in files.items() if self._differs(key, content)}
        self._write_all(changed, before_waiting)

    def _write_all(self, files: Mapping[str, Content], before_waiting: Callable[[], None]) -> None:
        """Write files under temporary names, sync them together, and only then name them."""
        folders, descriptors = [], []
        with ExitStack() as renames:
            for key, content in files.items():
                path = self.folder / key
                # A new name is durable only once the folder that lists it is synced too.
                new_folders = takewhile(lambda folder: not folder.exists(), path.parents)
                folders += [entry.parent for entry in (path, *new_folders)]
                temp = renames.enter_context(replacing(path))
                file = renames.enter_context(temp.open("xb", buffering=0))
                _write(file, content)
                descriptors.append(file.fileno())
            before_waiting()
            _sync_all(os.fsync, descriptors)
        _sync_all(_sync_folder, list(dict.fromkeys(folders)))

    def create(self, key: str, content: bytes) -> bool:
        path = self.folder / key
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with path.open("xb", buffering=0) as file:
                _write(file, content)
                os.fsync(file.fileno())
        except FileExistsError:
            return False
        except OSError:
            path.unlink(missing_ok=True)
            raise
        return True

    def children(self, folder: str = "") -> list[str]:
        try:
            return [entry.name for entry in (self.folder / folder).iterdir()]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def remove(self, key: str) -> None:
        path = self.folder / key
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
        # As on S3, a folder goes with its last file.
        with suppress(OSError):
            for folder in Path(key).parents:
                (self.folder / folder).rmdir()

    def zarr_store(self) -> ZarrStore:
        return LocalStore(self.folder, read_only=True)

    def free_bytes(self) -> int:
        nearest = next(path for path in (self.folder, *self.folder.parents) if path.exists())
        return shutil.disk_usage(nearest).free

    def remove_temp_files(self) -> None:
        for path in self.folder.rglob(".*"):
            if is_temp_name(path.name) and path.is_file():
                path.unlink(missing_ok=True)


def _write(file: io.FileIO, content: Content) -> None:
    _transfer(file, [content] if isinstance(content, bytes) else content, reading=False)


def _transfer(file: io.FileIO, parts: Sequence[Part], *, reading: bool) -> None:
    """Read or write all of the parts, in few system calls. A call may stop at any byte."""
    left, first = [part for part in parts if len(part)], 0
    while some := left[first : first + MAX_PARTS_A_CALL]:
        if os.name == "posix":
            done = (os.readv if reading else os.writev)(file.fileno(), some)
        else:
            done = (file.readinto if reading else file.write)(some[0])
        if not done:
            raise OSError(f"{file.name} ends too soon")
        for part in some:
            if done < len(part):
                left[first] = memoryview(part)[done:]
                break
            done, first = done - len(part), first + 1


def _sync_all(sync: Callable[[Item], None], items: list[Item]) -> None:
    """Sync files or folders together, since each would wait for the disk in turn."""
    if len(items) == 1:
        sync(items[0])
    else:
        list(_sync_threads(os.getpid()).map(sync, items))


@cache
def _sync_threads(process: int) -> ThreadPoolExecutor:
    """Keep threads, which take longer to start than to use. A forked process needs its own."""
    return ThreadPoolExecutor(MAX_SYNC_THREADS, "gpuens-sync")


def _sync_folder(folder: Path) -> None:
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class S3Store(Store):
    """An archive under a prefix of an S3 bucket."""

    def __init__(self, url: str) -> None:
        require_extra("s3", "An archive on S3", "s3fs")
        self.name = url.rstrip("/")
        self.bucket, _, self.prefix = self.name.partition("://")[2].partition("/")
        if not (self.bucket and self.prefix):
            raise InputError(f"{url}: name a bucket and a folder in it, as s3://bucket/out.zarr.")

    @contextmanager
    def _requests(self) -> Iterator[Any]:
        """Yield the S3 file system, and turn botocore's errors into those of a Store."""
        from botocore.exceptions import BotoCoreError, NoCredentialsError

        try:
            yield fsspec.filesystem("s3", **S3_OPTIONS)
        except NoCredentialsError:
            raise InputError(
                f"{self}: there are no AWS credentials. Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY."
            ) from None
        except BotoCoreError as error:
            raise OSError(str(error)) from error

    def read(self, key: str) -> bytes | None:
        with self._requests() as s3, suppress(FileNotFoundError):
            return bytes(s3.cat_file(f"{self}/{key}"))
        return None

    def _read_range(self, key: str, start: int, stop: int) -> bytes:
        with self._requests() as s3:
            return bytes(s3.cat_file(f"{self}/{key}", start=start, end=stop))

    def write(self, key: str, content: Content) -> None:
        with self._requests() as s3:
            s3.pipe_file(f"{self}/{key}", joined(content))

    def create(self, key: str, content: bytes) -> bool:
        with self._requests() as s3:
            try:
                s3.pipe_file(f"{self}/{key}", content, mode="create")
            except FileExistsError:
                return self.read(key) == content  # a retry finds what its lost reply had written
        return True

    def children(self, folder: str = "") -> list[str]:
        path = f"{self.bucket}/{self.prefix}/{folder}".rstrip("/")
        with self._requests() as s3, suppress(FileNotFoundError):
            names = (name.rstrip("/") for name in s3.ls(path, detail=False))
            return [name.rpartition("/")[2] for name in names if name != path]
        return []

    def remove(self, key: str) -> None:
        with self._requests() as s3:
            # One by one, since s3fs reads the names of a bulk removal as patterns.
            map_concurrently(s3.rm_file, s3.find(f"{self}/{key}"))

    def zarr_store(self) -> ZarrStore:
        # Through the one session that s3fs closes at exit, which it does not do for Zarr's own.
        with self._requests() as s3:
            threaded = AsyncFileSystemWrapper(s3, asynchronous=True)
        return FsspecStore(threaded, read_only=True, path=f"{self.bucket}/{self.prefix}")


def open_store(location: str | PathLike[str]) -> Store:
    """Return the store at a folder or an s3:// URL. Nothing is read or created."""
    if not is_url(location):
        return DiskStore(Path(location))
    if not str(location).startswith("s3://"):
        raise InputError(f"{location}: an archive must be a folder on a disk, or begin with s3://.")
    return S3Store(str(location))


def joined(content: Content) -> bytes:
    """Return a file's content in one piece."""
    return content if isinstance(content, bytes) else b"".join(content)


def is_url(location: object) -> bool:
    """Say whether a location is a URL, and not a path."""
    return isinstance(location, str) and "://" in location


def map_concurrently(request: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Call `request` on each item in threads, and return the results in order.

    Most of a small file's time is spent waiting for the disk or the network.
    """
    if len(items := list(items)) < 2:
        return list(map(request, items))
    pool = ThreadPoolExecutor(CONCURRENT_REQUESTS, "gpuens-files")
    try:
        return list(pool.map(request, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
