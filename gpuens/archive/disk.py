"""An archive in a folder, whose writes survive a power cut once they return."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from zarr.abc.store import Store as ZarrStore
from zarr.storage import LocalStore

from gpuens.archive.place import Content, Store


class DiskStore(Store):
    def __init__(self, folder: Path) -> None:
        self.name, self.folder = str(folder), folder.resolve()

    def read(self, key: str) -> bytes | None:
        try:
            return (self.folder / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def write(self, key: str, content: Content) -> None:
        path = self.folder / key
        new_folders = [folder for folder in path.parents if not folder.exists()]
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
        try:
            _write_new(partial, content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        for entry in (path, *new_folders):
            _sync_folder(entry.parent)

    def create(self, key: str, content: bytes) -> bool:
        path = self.folder / key
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            _write_new(path, content)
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
        for partial in self.folder.rglob(f".*.{'?' * 32}.partial"):
            partial.unlink(missing_ok=True)


def _write_new(path: Path, content: Content) -> None:
    with path.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _sync_folder(folder: Path) -> None:
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
