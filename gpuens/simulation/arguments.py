"""Checks of the arrays and numbers that the public functions here are given."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Floats
from gpuens.errors import InputError

MAX_VALUES = 500_000_000


def as_numbers(function: str, name: str, given: ArrayLike) -> Floats:
    """NaN is a gap, and infinity a fault."""
    try:
        on_gpu: Any = given if hasattr(given, "__cuda_array_interface__") else None
        values = np.asarray(given if on_gpu is None else on_gpu.get(), float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{function}: {name} must be an array of numbers ({error}).") from None
    if np.isinf(values).any():
        raise InputError(
            f"{function}: {name}{np.argwhere(np.isinf(values))[0].tolist()} is infinite."
        )
    return values


def check_whole(function: str, name: str, given: object, least: int) -> None:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(
            f"{function}: {name} must be a whole number, {least} or more, not {given!r}."
        )


def check_size(function: str, values: int) -> None:
    if values > MAX_VALUES:
        raise InputError(f"{function}: {values:,} values is over the limit of {MAX_VALUES:,}.")
