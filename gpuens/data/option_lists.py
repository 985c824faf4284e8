"""Parse lists as they are typed in an option or a URL: with commas, and years in ranges.

Each function returns None for None, which is an option that was left out.
"""

import re
from contextlib import suppress
from typing import Any

from gpuens.errors import InputError


def parse_list(text: str | None) -> list[str] | None:
    """Split at commas: "a, b," gives ["a", "b"]."""
    return None if text is None else [word.strip() for word in text.split(",") if word.strip()]


def parse_numbers(option: str, text: str | None, kind: type, count: int | None = None) -> Any:
    """Parse a tuple of `kind`, int or float, of length `count` if that is set."""
    if (words := parse_list(text)) is None:
        return None
    with suppress(ValueError):
        if count in (None, len(words)):
            return tuple(map(kind, words))
    expected = f"{count} numbers" if count else "numbers"
    raise InputError(f"{option}: '{text}' is not a list of {expected}.")


def parse_years(text: str | None) -> list[int] | None:
    """Expand years and ranges: "2004-2006,2015" gives [2004, 2005, 2006, 2015]."""
    if (words := parse_list(text)) is None:
        return None
    years: list[int] = []
    for word in words:
        match = re.fullmatch(r"(\d{3,4})(?:\s*[-:]\s*(\d{3,4}))?", word)
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else None
        if not span:  # a range that runs backwards is empty
            raise InputError(f"--years: '{word}' is not a year, or a range such as 2004-2010.")
        years += span
    return years
