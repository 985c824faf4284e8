"""The forecasts that raised an error, summed up for each site."""

import traceback
from dataclasses import dataclass

from gpuens.errors import InputError, RunError, describe_error


@dataclass
class SiteFailure:
    """A site's first error, and all of the water years in which it had one."""

    error: Exception
    first: tuple[int, ...]  # the error's year, and its positions among issue dates and repeats
    years: set[int]


def record_failure(
    failures: dict[str, SiteFailure], site: str, place: tuple[int, ...], error: Exception
) -> None:
    """Add an error to `failures`. The order in which errors come does not change which is kept."""
    for cause in (error, error.__cause__):
        traceback.clear_frames(cause.__traceback__ if cause else None)  # they hold large arrays
    failure = failures.setdefault(site, SiteFailure(error, place, set()))
    failure.years.add(place[0])
    if place < failure.first:
        failure.error, failure.first = error, place


def method_error(method: str, case: str, error: Exception) -> Exception:
    """Make an error that names the method and its case, and has `error` as its cause."""
    kind = InputError if isinstance(error, InputError) else RunError
    named = kind(f"The method '{method}', at {case}, failed: {describe_error(error)}")
    named.__cause__ = error
    return named
