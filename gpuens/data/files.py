"""Users' files: their names and settings, where they may lie, and reading and writing them."""

import codecs
import errno
import glob
import gzip
import io
import os
import re
import shlex
import uuid
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from os import PathLike, fspath
from pathlib import Path
from typing import Self

from gpuens.errors import InputError, RunError, suggestion, warn_unused

SETTING_MARK = "::"
SETTING_CHOICES = {
    "dates": ("mdy", "dmy", "ymd"),
    "decimal": (".", ","),
    "readings": ("start", "end"),
}
# Each setting with its purpose, for the warning that it had no effect.
SETTINGS = {
    "dates": "gives the order of dates that are written as text",
    "decimal": "gives the decimal mark of numbers that are written as text",
    "encoding": "gives the encoding of a text file",
    "missing": "gives a code for a missing number",
    "sheet": "chooses the sheet of a workbook",
    "header": "names the columns of text or a sheet that has no header",
    "column": "chooses the column of a record or of forecasts, where no target is named",
    "id": "names the one site or station of a record or of forecasts that have no IDs",
    "level": "chooses the level of a gridded field that has an axis of levels",
    "last_month": "dates a yearly field, index or series, or ends the years of a table of months",
    "season": "gives the season of a table of sites, of forecasts or of the volumes to forecast",
    "readings": "dates the values of 'station_daily' that are not daily, where no header does",
}
MAX_FILES = 10_000
MAX_UNPACKED_BYTES = 1 << 30
GZIP_MAGIC = b"\x1f\x8b"
URL = re.compile(r"(^|/)\w{2,}:/")  # with one slash, as a Path spells it
# Archives may also hold `.NAME.HEX.partial`, which earlier releases wrote.
TEMP_NAME = re.compile(r"(\..+)?\.[0-9a-f]{32}\.partial(\.\w+)?")
ENCODING_ADVICE = "Save it as UTF-8, or add its encoding to a table's name, as in ::encoding=cp850."
# What another script, or UTF-8 with a stray byte, looks like when it is read as Windows-1252.
NOT_WESTERN = re.compile(r"[^\x00-\x7f\xa0]{4,}|[ÂÃ][\xa0-\xbf]")
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NO_ROOM_REMEDIES = {
    errno.ENOSPC: "Make room on its disk, or write to another.",
    errno.EDQUOT: "Delete some of your files, or write to another disk.",
    errno.EFBIG: "Raise the limit on a file's size (ulimit -f), or write less to one file.",
}

_confinement: ContextVar[tuple[Path, set[Path]] | None] = ContextVar("confinement", default=None)


class Settings(Mapping[str, str]):
    """A file's settings, which note each one whose value is taken.

    So a reader takes a value only where it acts on it, and asks with `in` otherwise. Whatever no
    reader took is left for `warn_of_unused_settings`.
    """

    def __init__(self, given: Mapping[str, str] | None = None) -> None:
        self.given = dict(given or {})
        self.unused = set(self.given)

    def __getitem__(self, key: str) -> str:
        self.unused.discard(key)
        return self.given[key]

    def __contains__(self, key: object) -> bool:
        return key in self.given

    def __iter__(self) -> Iterator[str]:
        return iter(self.given)

    def __len__(self) -> int:
        return len(self.given)

    def __eq__(self, other: object) -> bool:
        return self.given == (other.given if isinstance(other, Settings) else other)

    def __repr__(self) -> str:
        return repr(self.given)


@dataclass(frozen=True)
class TableSource:
    """A table's path, with the `::key=value` settings that say how to read it."""

    path: Path
    settings: Settings = field(default_factory=Settings)

    @classmethod
    def parse(cls, given: str | PathLike[str]) -> Self:
        """Split a name such as `flow.xlsx::sheet=May` into its path and checked settings."""
        name, *parts = fspath(given).split(SETTING_MARK)
        if "\0" in name:
            raise InputError(f"{name!r} is not a file's name.")
        settings: dict[str, str] = {}
        for part in parts:
            key, _, value = part.partition("=")
            if key not in SETTINGS:
                raise InputError(f"{name}: no setting '{key}'. {suggestion(key, SETTINGS)}")
            choices = SETTING_CHOICES.get(key, ())
            if not value or (choices and value not in choices):
                wanted = " or ".join(f"'{choice}'" for choice in choices) or "a value"
                raise InputError(f"{name}: {SETTING_MARK}{key}= needs {wanted}.")
            if key == "missing" and key in settings:
                value = f"{settings[key]}|{value}"
            elif (earlier := settings.get(key, value)) != value:
                warn_unused(f"{name}: {SETTING_MARK}{key}={earlier}", f"gives way to {value}")
            settings[key] = value
        try:
            b"".decode(codecs.lookup(settings.get("encoding", "utf-8")).name)
        except LookupError:
            raise InputError(f"{name}: there is no encoding '{settings['encoding']}'.") from None
        return cls(Path(name), Settings(settings))

    @property
    def name(self) -> str:
        """The file's name with its settings, and without its folder."""
        settings = (f"{key}={value}" for key, value in sorted(self.settings.given.items()))
        return SETTING_MARK.join([self.path.name, *settings])

    def __str__(self) -> str:
        return str(self.path)

    def expanded(self) -> list[Self]:
        """List the files that a * in the name matches, each with the same settings."""
        if "*" not in self.path.name or self.path.exists():
            return [self]
        pattern = "*".join(map(glob.escape, self.path.name.split("*")))
        # Hidden files, and the locks that Excel keeps beside an open workbook, are not data.
        paths = [p for p in sorted(self.path.parent.glob(pattern)) if p.name[0] not in ".~"]
        if not 0 < len(paths) <= MAX_FILES:
            raise InputError(f"{self.path}: {len(paths):,} files match; 1 to {MAX_FILES:,} may.")
        return [replace(self, path=path) for path in paths]


def warn_of_unused_settings(*sources: TableSource) -> None:
    """Name each setting that nothing took. Call this once the files have been read to the end.

    The files of a pattern share their settings, so it is enough that one of them took each.
    """
    for source in sources:
        for key in sorted(source.settings.unused):
            warn_unused(f"{source}: {SETTING_MARK}{key}={source.settings[key]}", SETTINGS[key])


def how_to_set(key: str, *values: str) -> str:
    """Word the advice to add a setting to a file's name, for an error message."""
    settings = [f"{SETTING_MARK}{key}={value}" for value in values]
    quoted = [shlex.quote(setting) for setting in settings]
    in_a_shell = f" (in a shell, {' or '.join(quoted)})" if quoted != settings else ""
    return f"Add {' or '.join(settings)} to the file's name{in_a_shell}"


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Read a user's file, refusing one that is larger than `max_bytes`."""
    check_confined(path)
    try:
        if (size := path.stat().st_size) > max_bytes:
            raise InputError(f"{path}: {size:,} bytes is over the limit of {max_bytes:,}.")
        if path.is_char_device():
            raise InputError(f"{path}: not a file.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}).") from None


def unzipped(content: bytes, path: Path) -> bytes:
    """Unpack gzip content, and return any other unchanged. `path` is for messages."""
    if not content.startswith(GZIP_MAGIC):
        return content
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_UNPACKED_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: a damaged gzip file ({error}).") from None
    if len(unpacked) > MAX_UNPACKED_BYTES:
        raise InputError(f"{path}: unpacked, it is over the limit of 1 GB.")
    return unpacked


def decode(content: bytes, path: Path, stated: str | None = None) -> str:
    """Decode a file to text with plain line ends, in the `stated` encoding or a detected one.

    Text that has no byte order mark and is not Unicode is taken as Windows-1252.
    """
    for encoding in [stated] if stated else _likely_encodings(content[:1000]):
        try:
            text = content.decode(encoding)
        except UnicodeError:
            continue
        if encoding == "cp1252" and not stated and (odd := NOT_WESTERN.search(text)):
            line = text.count("\n", 0, odd.start()) + 1
            raise InputError(
                f"{path}, line {line}: '{odd[0]}' is neither whole UTF-8 nor plainly Windows-1252. "
                f"{ENCODING_ADVICE}"
            )
        text = text.rstrip("\0\x1a").lstrip("\ufeff")
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    tried = stated or "UTF-8, UTF-16 or Windows-1252"
    is_binary = b"\0" in content.rstrip(b"\0") and not stated  # which no encoding would mend
    advice = "Save it as plain text." if is_binary else ENCODING_ADVICE
    raise InputError(f"{path}: not text in {tried}. {advice}")


def _likely_encodings(head: bytes) -> list[str]:
    for mark, encoding in BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return [encoding]
    if head.count(0) > len(head) // 4:  # in UTF-16, every other byte of Latin text is zero
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]


@contextmanager
def atomic_write(output: str | PathLike[str], *inputs: object) -> Iterator[Path]:
    """Write a user's output through `replacing`, with an InputError if it is a bad choice.

    It must be a file that can be created, and must not be, or lie within, any of the `inputs`.
    Running out of room is a RunError.
    """
    path = Path(output)
    for source in inputs:
        if not isinstance(source, str | PathLike):
            continue
        if path.resolve().is_relative_to(Path(source).resolve()):
            raise InputError(f"{path}: writing there would change the input {source}.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file. Give a file's name for the output.")
    temp = None
    try:
        with replacing(path) as scratch:
            scratch.touch()
            yield (temp := scratch)
    except OSError as error:
        if temp and error.errno not in NO_ROOM_REMEDIES:
            raise  # the body may have been reading
        raise explain_write_error(path, error) from error


def explain_write_error(path: Path, error: OSError) -> Exception:
    """Make the error for an output that could not be written, and of which no part was kept."""
    if error.errno not in NO_ROOM_REMEDIES:
        return InputError(f"{path}: cannot be written ({error.strerror}).")
    kept = " The older file is unchanged." if path.is_file() else ""
    cause, remedy = os.strerror(error.errno), NO_ROOM_REMEDIES[error.errno]
    return RunError(f"{path}: cannot be written ({cause}).{kept} {remedy}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, and rename it to `path` once the body succeeds.

    A reader sees the old file or the new one, never a part. Missing folders are made. The
    temporary name keeps the suffix, by which some libraries choose a format.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temp = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        yield temp
        temp.replace(path)
    finally:
        with suppress(OSError):  # it must not hide the error that stopped the write
            temp.unlink()


def is_temp_name(name: str) -> bool:
    """Say whether a file's name is one that `replacing` leaves if its process is killed."""
    return TEMP_NAME.fullmatch(name) is not None


def file_names(sites: list[str]) -> list[str]:
    """Turn site IDs into file names that are safe and distinct on any file system."""
    names = [re.sub(r"[^A-Za-z0-9_-]", "_", site)[:80] for site in sites]
    uses = Counter(name.lower() for name in names)
    return [f"{name}.{n}" if uses[name.lower()] > 1 else name for n, name in enumerate(names, 1)]


@contextmanager
def confined_to(folder: Path) -> Iterator[set[Path]]:
    """Allow only files within `folder` for the length of the body, as the service requires.

    Yields a set, which collects the paths that are named or read meanwhile.
    """
    named: set[Path] = set()
    token = _confinement.set((folder.resolve(), named))
    try:
        yield named
    finally:
        _confinement.reset(token)


def confining_folder() -> Path | None:
    """Return the folder of the enclosing `confined_to`, if there is one."""
    return confinement[0] if (confinement := _confinement.get()) else None


def check_confined(path: Path) -> None:
    """Under `confined_to`, refuse a URL or a path outside the folder, and note any other path."""
    if (confinement := _confinement.get()) is None:
        return
    folder, named = confinement
    if URL.search(str(path).removeprefix(str(folder))):
        raise InputError(f"{path}: a job here cannot name a URL. Upload the file.")
    if not Path(os.path.realpath(path)).is_relative_to(folder):
        raise InputError(f"{path}: it leads out of the data folder, where a job here must stay.")
    named.add(path)
