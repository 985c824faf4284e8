"""The errors that need no traceback, and the wording that their messages share."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from importlib.util import find_spec

OVERWRITE_ADVICE = "Choose another output, or replace it with --overwrite."

log = logging.getLogger(__name__)


class InputError(ValueError):
    """A file, setting or argument is at fault, and the user can correct it.

    The message names the file, key or argument, and the cause. This is a `ValueError`. The
    command line prints the message without a traceback, and exits with status 2.

    Examples
    --------
    >>> import gpuens
    >>> try:
    ...     gpuens.local_fit([[1], [2], [3]], [2, 4, 6], [[2.5]], span=1, backend="nunpy")
    ... except gpuens.InputError as error:
    ...     print(error)
    There is no back end 'nunpy'. Did you mean 'numpy'?
    """


class RunError(RuntimeError):
    """A machine, store or method failed while working on valid input.

    The message says what failed, and why. This is a `RuntimeError`. The command line prints the
    message without a traceback, and exits with status 1.

    Examples
    --------
    A method of the user's own that raises an error:

    >>> import gpuens
    >>> import pandas as pd
    >>> table = pd.DataFrame({"year": range(2001, 2016), "swe": [4, 9, 6] * 5})
    >>> table.assign(flow=[50, 80, 65, 40, 70] * 3).to_csv("basin.csv", index=False)
    >>> def faulty(x, y, at, random):
    ...     return 1 / 0
    >>> try:
    ...     gpuens.forecast("basin.csv", 2015, target="flow", method=faulty, workers=1)
    ... except gpuens.RunError as error:
    ...     print(error)
    The method 'faulty', at site basin, ... failed: ZeroDivisionError('division by zero')
    """


def describe_error(error: BaseException) -> str:
    """Describe an error on one line, with its type unless it is one of gpuens's own."""
    is_ours = type(error).__module__.startswith("gpuens")
    return " ".join((str(error) if is_ours else f"{type(error).__name__}: {error}").split())


def format_list(names: Iterable[object], most: int = 12) -> str:
    """Join the first `most` names with commas, and count the rest: 'a, b and 3 more'."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `word`, or else lists the choices."""
    by_lower = {choice.lower(): choice for choice in choices}
    if nearest := get_close_matches(word.lower(), by_lower, n=1):
        return f"Did you mean '{by_lower[nearest[0]]}'?"
    return f"The choices are: {format_list(by_lower.values(), 20)}."


def warn_unused(option: str, purpose: str) -> None:
    """Say that an option, which can do no harm, does nothing with these inputs."""
    log.warning(f"{option} has no effect here. It {purpose}.")


def format_count(number: int, noun: str) -> str:
    """Write a count with its noun, as in '1 site' or '1,200 sites'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def format_bytes(size: float) -> str:
    """Write a size in MB or GB, counted in powers of two."""
    return f"{size / 2**30:,.1f} GB" if size >= 2**30 else f"{size / 2**20:,.1f} MB"


@contextmanager
def without_overwrite() -> Iterator[None]:
    """Reword the advice of the body's errors, for a command that has no --overwrite."""
    try:
        yield
    except InputError as error:
        error.args = (str(error).replace(OVERWRITE_ADVICE, "Choose another output, or delete it."),)
        raise


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Raise InputError, with the command that installs `extra`, if a module is missing."""
    if not all(map(find_spec, modules)):
        raise InputError(f'{purpose} needs the {extra} extra: pip install "gpuens[{extra}]"')
