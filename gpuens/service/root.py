"""The service's folder, and the settings that it runs with."""

import os
import re
from pathlib import Path

from pydantic import BaseModel, ConfigDict, PositiveFloat, PositiveInt

from gpuens.errors import InputError

MAX_NAME_PARTS = 12
MAX_PART_BYTES = 200
ODD_IN_A_NAME = re.compile(r"[\x00-\x1f\x7f\\*\ud800-\udfff]|::|^\.|^$")


class Root(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    folder: Path
    backend: str
    workers: int | None
    scheduler: str | None
    max_upload_mb: PositiveFloat
    max_unpacked_mb: PositiveFloat
    max_job_gb: PositiveFloat
    max_queue: PositiveInt

    @property
    def data(self) -> Path:
        """All that a job may read."""
        return self.folder / "data"

    @property
    def scratch(self) -> Path:
        """Emptied at each start."""
        return self.folder / ".scratch"

    def job(self, job_id: str) -> "JobFolder":
        return JobFolder(self.folder / "jobs" / job_id)

    def without_root_path(self, text: str) -> str:
        """With files named as their users know them, and not by where the root is."""
        for folder in (self.data, self.folder):
            text = text.replace(f"{folder}{os.sep}", "")
        return text.replace(str(self.folder), ".")


class JobFolder:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.archive, self.files = folder / "archive.zarr", folder / "files"
        self.log, self.progress = folder / "log.txt", folder / "progress.json"
        self.fetched = folder / "fetched"


def within(folder: Path, name: str) -> Path:
    """The path that a request names, which no link or `..` may lead out of the folder."""
    parts = name.split("/")
    if len(parts) > MAX_NAME_PARTS or any(
        ODD_IN_A_NAME.search(part) or len(part.encode()) > MAX_PART_BYTES for part in parts
    ):
        raise InputError(
            f"{name[:300]!r} cannot be a file's name here. Give up to {MAX_NAME_PARTS} parts with "
            f"/ between them, each of 1 to {MAX_PART_BYTES} bytes, with no leading dot, "
            "backslash, * or ::."
        )
    if not Path(os.path.realpath(folder / name)).is_relative_to(folder):
        raise InputError(f"{name}: it is a link that leads out of the service's folder.")
    return folder / name


def files_under(folder: Path) -> list[Path]:
    """Sorted, without links and hidden files."""
    found: list[Path] = []
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += (Path(parent, name) for name in files if not name.startswith("."))
    return sorted(path for path in found if not path.is_symlink())
