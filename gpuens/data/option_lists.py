"""Lists as they are typed in a command's option or a URL: with commas, and years in ranges."""

import re
from contextlib import suppress
from typing import Any

from gpuens.errors import InputError


def parse_list(text: str | None) -> list[str] | None:
    return None if text is None else [word.strip() for word in text.split(",") if word.strip()]


def parse_numbers(option: str, text: str | None, kind: type, count: int | None = None) -> Any:
    """A tuple, or None if the option was not given."""
    if (words := parse_list(text)) is None:
        return None
    with suppress(ValueError):
        if count in (None, len(words)):
            return tuple(map(kind, words))
    raise InputError(f"{option}: '{text}' is not a list of {f'{count} ' if count else ''}numbers.")


def parse_years(text: str | None) -> list[int] | None:
    if (words := parse_list(text)) is None:
        return None
    years: list[int] = []
    for word in words:
        span = re.fullmatch(r"(\d{3,4})(?:\s*[-:]\s*(\d{3,4}))?", word)
        if not span or int(span[2] or span[1]) < int(span[1]):
            raise InputError(f"--years: '{word}' is not a year, or a range such as 2004-2010.")
        years += range(int(span[1]), int(span[2] or span[1]) + 1)
    return years
