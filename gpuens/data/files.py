"""Users' files: their names and settings, where they may lie, and reading and writing them."""

import codecs
import glob
import gzip
import io
import os
import re
import uuid
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Self

from gpuens.errors import InputError, suggestion

URL = re.compile(r"(^|/)\w{2,}:/")  # as a Path spells one

_confinement: ContextVar[tuple[Path, set[Path]] | None] = ContextVar("confinement", default=None)


MARK = "::"
MAX_FILES = 10_000
CHOICES = {"dates": ("mdy", "dmy", "ymd"), "decimal": (".", ",")}
SETTINGS = (
    *CHOICES,
    *("encoding", "missing", "sheet", "header", "column", "id", "level", "last_month", "season"),
)


MAX_UNPACKED_BYTES = 1 << 30
WAYS_OUT = "Save it as UTF-8, or add ::encoding=NAME to a table's name."
# What another script, or UTF-8 with a stray byte, looks like when it is read as Windows-1252.
NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{4,}|[ÂÃ][\xa0-\xbf]")
MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


@dataclass(frozen=True)
class TableSource:
    path: Path
    settings: dict[str, str] = field(default_factory=dict)

    @classmethod
    def parse(cls, given: str | PathLike[str]) -> Self:
        name, *parts = fspath(given).split(MARK)
        if "\0" in name:
            raise InputError(f"{name!r} is not a file's name.")
        settings = {}
        for key, _, value in (part.partition("=") for part in parts):
            if key not in SETTINGS:
                raise InputError(f"{name}: no setting '{key}'. {suggestion(key, SETTINGS)}")
            if not value or value not in CHOICES.get(key, (value,)):
                wanted = " or ".join(f"'{choice}'" for choice in CHOICES.get(key, ())) or "a value"
                raise InputError(f"{name}: {MARK}{key}= needs {wanted}.")
            settings[key] = value
        try:
            b"".decode(codecs.lookup(settings.get("encoding", "utf-8")).name)
        except LookupError:
            raise InputError(f"{name}: there is no encoding '{settings['encoding']}'.") from None
        return cls(Path(name), settings)

    @property
    def name(self) -> str:
        """With its settings, and without its folder."""
        return self.path.name + "".join(f"{MARK}{k}={v}" for k, v in sorted(self.settings.items()))

    def __str__(self) -> str:
        return str(self.path)

    def expanded(self) -> list[Self]:
        """Each file that a * in its name matches."""
        if "*" not in self.path.name or self.path.exists():
            return [self]
        pattern = "*".join(map(glob.escape, self.path.name.split("*")))
        # Hidden files, and the locks that Excel keeps beside an open workbook, are not data.
        found = [p for p in sorted(self.path.parent.glob(pattern)) if p.name[0] not in ".~"]
        if not 0 < len(found) <= MAX_FILES:
            raise InputError(f"{self.path}: {len(found):,} files match; 1 to {MAX_FILES:,} may.")
        return [replace(self, path=path) for path in found]


def how_to_set(key: str, *values: str) -> str:
    return f"Add {' or '.join(f'{MARK}{key}={value}' for value in values)} to the file's name"


def read_bytes(path: Path, most: int) -> bytes:
    check_confined(path)
    try:
        if (size := path.stat().st_size) > most:
            raise InputError(f"{path}: {size:,} bytes is over the limit of {most:,}.")
        if path.is_char_device():
            raise InputError(f"{path}: not a file.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def unzipped(content: bytes, path: Path) -> bytes:
    """As it is, unless gzip has packed it."""
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_UNPACKED_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file ({error}).") from None
    if len(unpacked) > MAX_UNPACKED_BYTES:
        raise InputError(f"{path}: unpacked, it is over the limit of 1 GB.")
    return unpacked


def decode(content: bytes, path: Path, stated: str | None = None) -> str:
    """Text with plain line ends. Unmarked text that is not Unicode is taken as Windows-1252."""
    head = content[:1000]
    marked = [name for mark, name in MARKED_ENCODINGS if head.startswith(mark)]
    if not marked and head.count(0) > len(head) // 4:
        marked = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in [stated] if stated else marked[:1] or ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if encoding == "cp1252" and not stated and (odd := NOT_WESTERN.search(text)):
            line = text.count("\n", 0, odd.start()) + 1
            raise InputError(
                f"{path}, line {line}: '{odd[0]}' is neither whole UTF-8 nor plainly Windows-1252. "
                f"{WAYS_OUT}"
            )
        text = text.rstrip("\0\x1a").lstrip("\ufeff")
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    tried = stated or "UTF-8, UTF-16 or Windows-1252"
    raise InputError(f"{path}: not text in {tried}. {WAYS_OUT}")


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
