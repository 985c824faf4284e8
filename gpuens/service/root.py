"""The service's root folder: its layout, its settings, and the names allowed within it."""

import os
import re
from pathlib import Path

from pydantic import BaseModel, ConfigDict, PositiveFloat, PositiveInt

from gpuens.errors import InputError

MAX_NAME_PARTS = 12
MAX_PART_BYTES = 200
FORBIDDEN_IN_A_PART = re.compile(r"[\x00-\x1f\x7f\\*\ud800-\udfff]|::|^\.|^$")


class Root(BaseModel):
    """The root folder, with the settings that `gpuens.serve` was given for it."""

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
        """The folder of input files. A job may read nothing outside it."""
        return self.folder / "data"

    @property
    def scratch(self) -> Path:
        """The folder of temporary files, which is emptied at each start."""
        return self.folder / ".scratch"

    def job(self, job_id: str) -> "JobFolder":
        return JobFolder(self.folder / "jobs" / job_id)

    def without_root_path(self, text: str) -> str:
        """Strip the root from paths in a message, so that files have the names users know."""
        for folder in (self.data, self.folder):
            text = text.replace(f"{folder}{os.sep}", "")
        return text.replace(str(self.folder), ".")


class JobFolder:
    """The paths of one job's files."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.archive = path / "archive.zarr"
        self.files = path / "files"  # the summary, page and workbooks, which the API serves
        self.page = self.files / "index.html"
        self.log = path / "log.txt"
        self.progress = path / "progress.json"
        self.outcome = path / "outcome.json"
        self.fetched = path / "fetched"  # the notes of the job's fetch, once that is done


def within(folder: Path, name: str) -> Path:
    """Join a request's `name` to a folder, refusing a name, link or `..` that leads out of it."""
    parts = name.split("/")
    if len(parts) > MAX_NAME_PARTS or any(
        FORBIDDEN_IN_A_PART.search(part) or len(part.encode()) > MAX_PART_BYTES for part in parts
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
    """List the files below a folder, sorted, without links and hidden files."""
    paths: list[Path] = []
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        paths += (Path(parent, name) for name in files if not name.startswith("."))
    return sorted(path for path in paths if not path.is_symlink())
