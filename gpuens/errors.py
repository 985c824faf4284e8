"""The errors that need no traceback, and the wording that their messages share."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib.util import find_spec


class InputError(ValueError):
    """A file, setting or argument is at fault. The message names the place and the cause."""


class RunError(RuntimeError):
    """A machine, store or method failed. The message names the place and the cause."""


def describe_error(error: BaseException) -> str:
    """On one line. Our own messages stand alone; another error's kind is part of its meaning."""
    is_ours = type(error).__module__.startswith("gpuens")
    return " ".join((str(error) if is_ours else f"{type(error).__name__}: {error}").split())


def format_list(names: Iterable[object], most: int = 12) -> str:
    words = [str(name) for name in names]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of the choices, or else lists them."""
    by_lower = {choice.lower(): choice for choice in choices}
    if nearest := get_close_matches(word.lower(), by_lower, n=1):
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    return f"The choices are: {format_list(by_lower.values(), 20)}."


def format_count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_bytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GB" if size >= 2**30 else f"{size / 2**20:,.1f} MB"


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise InputError(f'{purpose} needs the {extra} extra: pip install "gpuens[{extra}]"')
