"""A Zarr store on disk whose writes survive a power cut once they return."""

import asyncio
import os
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

# Threads of their own, so that waiting for the disk never holds up compression.
_WRITERS = ThreadPoolExecutor(8, "gpuens-write")


class DurableStore(LocalStore):
    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.get_running_loop().run_in_executor(
            _WRITERS, write_durably, self.root / key, value.as_buffer_like()
        )


def write_durably(path: Path, content: bytes | bytearray | memoryview) -> None:
    """A reader sees the old file or the new one, never a part."""
    new_folders = [folder for folder in path.parents if not folder.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    for entry in (path, *new_folders):
        sync_folder(entry.parent)


def sync_folder(folder: Path) -> None:
    if os.name != "posix":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
