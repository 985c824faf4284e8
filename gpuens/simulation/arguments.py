"""Checks of the arrays and numbers that the public simulation functions are given."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Floats
from gpuens.errors import InputError

MAX_VALUES = 500_000_000


def as_numbers(function: str, name: str, value: ArrayLike) -> Floats:
    """Convert an argument to floats on the host. NaN passes as a gap; infinity is refused."""
    try:
        on_gpu: Any = value if hasattr(value, "__cuda_array_interface__") else None
        values = np.asarray(value if on_gpu is None else on_gpu.get(), float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{function}: {name} must be an array of numbers ({error}).") from None
    if np.isinf(values).any():
        raise InputError(
            f"{function}: {name}{np.argwhere(np.isinf(values))[0].tolist()} is infinite."
        )
    return values


def check_whole(function: str, name: str, value: object, minimum: int) -> None:
    """Raise `InputError` unless the argument is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(
            f"{function}: {name} must be a whole number, {minimum} or more, not {value!r}."
        )


def check_size(function: str, values: int) -> None:
    """Raise `InputError` if a call would need more than `MAX_VALUES` numbers in memory."""
    if values > MAX_VALUES:
        raise InputError(f"{function}: {values:,} values is over the limit of {MAX_VALUES:,}.")
