"""Keep someone else's job to the files of one folder, and to the built-in methods."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from gpuens.errors import InputError

URL = re.compile(r"(^|/)\w{2,}:/")  # as a Path spells one

_confinement: ContextVar[tuple[Path, set[Path]] | None] = ContextVar("confinement", default=None)


@contextmanager
def confined_to(folder: Path) -> Iterator[set[Path]]:
    """Yields the paths that are named or read meanwhile."""
    named: set[Path] = set()
    token = _confinement.set((folder.resolve(), named))
    try:
        yield named
    finally:
        _confinement.reset(token)


def confining_folder() -> Path | None:
    return confinement[0] if (confinement := _confinement.get()) else None


def check_confined(path: Path) -> None:
    if (confinement := _confinement.get()) is None:
        return
    folder, named = confinement
    if URL.search(str(path).removeprefix(str(folder))):
        raise InputError(f"{path}: a job here cannot name a URL. Upload the file.")
    if not Path(os.path.realpath(path)).is_relative_to(folder):
        raise InputError(f"{path}: it leads out of the data folder, where a job here must stay.")
    named.add(path)
