"""The scale on which a method fits its target."""

from typing import Any

from gpuens.backends.interface import Array, Transform


def transformed(xp: Any, values: Array, transform: Transform) -> Array:
    """The square root keeps the sign, since natural flow is computed and can be negative."""
    return xp.sign(values) * xp.sqrt(xp.abs(values)) if transform == "sqrt" else values


def restored(xp: Any, values: Array, transform: Transform) -> Array:
    return values * xp.abs(values) if transform == "sqrt" else values
