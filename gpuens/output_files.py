"""Write a result to a file, whole or not at all."""

import re
import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from gpuens.errors import InputError


@contextmanager
def atomic_write(output: str | PathLike[str], *inputs: object) -> Iterator[Path]:
    """A scratch path, which takes the place of `output` once the body succeeds."""
    path = Path(output)
    for given in inputs:
        if isinstance(given, str | PathLike) and path.resolve().is_relative_to(
            Path(given).resolve()
        ):
            raise InputError(f"{path}: writing there would change the input {given}.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file. Give a file's name for the output.")
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch()
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from None
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def file_names(sites: list[str]) -> list[str]:
    """Safe and distinct on any file system."""
    names = [re.sub(r"[^A-Za-z0-9_-]", "_", site)[:80] for site in sites]
    uses = Counter(name.lower() for name in names)
    return [f"{name}.{n}" if uses[name.lower()] > 1 else name for n, name in enumerate(names, 1)]
