"""Write a result to a file, whole or not at all."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

from gpuens.errors import InputError


@contextmanager
def replaced_whole(output: str | PathLike[str], *inputs: object) -> Iterator[Path]:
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
