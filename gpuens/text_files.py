"""Read a user's file as text, however it was saved."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from gpuens.confinement import check_confined
from gpuens.errors import InputError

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
