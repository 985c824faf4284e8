"""Where an archive's files are kept. A key is a file's path within the archive."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from zarr.abc.store import Store as ZarrStore
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

Item = TypeVar("Item")
Result = TypeVar("Result")
Content = bytes | memoryview

REQUESTS_AT_ONCE = 8


def map_concurrently(request: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Most of a small file's time is spent waiting for the disk or the network."""
    pool = ThreadPoolExecutor(REQUESTS_AT_ONCE, "gpuens-files")
    try:
        return list(pool.map(request, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


class Store(ABC):
    """Failures are `OSError`s. A place on a disk or on S3 can be sent to a worker."""

    name: str

    def __str__(self) -> str:
        return self.name

    @abstractmethod
    def read(self, key: str) -> bytes | None:
        """None if there is no such file."""

    @abstractmethod
    def write(self, key: str, content: Content) -> None:
        """Durable once it returns. A reader sees the old file or the new one, never a part."""

    @abstractmethod
    def create(self, key: str, content: bytes) -> bool:
        """Write a new file. Of several who try one key at once, only one gets True."""

    @abstractmethod
    def children(self, folder: str = "") -> list[str]:
        """The names of the files and folders directly in it."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """A file, or a folder with all that it holds. It need not exist."""

    @abstractmethod
    def zarr_store(self) -> ZarrStore:
        """For reading."""

    def free_bytes(self) -> int | None:
        """None where there is no limit to know of."""
        return None

    def remove_temp_files(self) -> None:  # noqa: B027
        """What writers left when they were killed."""

    def write_changed(self, files: Mapping[str, Content]) -> None:
        """Files that are already right stay untouched, so a repair rewrites only the damage."""

        def write(key: str) -> None:
            if (held := self.read(key)) is None or held != bytes(files[key]):
                self.write(key, files[key])

        map_concurrently(write, files)


class InMemoryStore(Store):
    name = "the archive in memory"

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}

    def read(self, key: str) -> bytes | None:
        return self.files.get(key)

    def write(self, key: str, content: Content) -> None:
        self.files[key] = bytes(content)

    def create(self, key: str, content: bytes) -> bool:
        return self.files.setdefault(key, content) is content

    def children(self, folder: str = "") -> list[str]:
        prefix = f"{folder}/".lstrip("/")
        inside = [key.removeprefix(prefix) for key in list(self.files) if key.startswith(prefix)]
        return list({key.partition("/")[0] for key in inside})

    def remove(self, key: str) -> None:
        for held in list(self.files):
            if f"{held}/".startswith(f"{key}/"):
                del self.files[held]

    def zarr_store(self) -> ZarrStore:
        as_buffer = default_buffer_prototype().buffer.from_bytes
        return MemoryStore({key: as_buffer(file) for key, file in self.files.items()})
