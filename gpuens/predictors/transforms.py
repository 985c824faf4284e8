"""The scale on which a method fits its target."""

from typing import Any

from gpuens.backends.base import Array, Transform
from gpuens.predictors.cases import Cases

LOG_FLOOR = 0.01  # of the training years' mean size


def signed_root(xp: Any, values: Array) -> Array:
    """Natural flow is computed, and can be negative."""
    return xp.copysign(xp.sqrt(xp.abs(values)), values)


def transformed_target(cases: Cases, transform: Transform) -> Array:
    """Like `cases.target`, zero outside the training years. A log lifts values near or below 0."""
    xp = cases.xp
    if transform == "log":
        years = xp.maximum(xp.astype(cases.training_size, xp.float64), 1.0)
        floor = LOG_FLOOR * cases.backend.ordered_sum(xp.abs(cases.target)) / years + 1e-300
        return xp.where(cases.train, xp.log(xp.maximum(cases.target, floor[:, None])), 0.0)
    return signed_root(xp, cases.target) if transform == "sqrt" else cases.target


def inverse_transform(xp: Any, values: Array, transform: Transform) -> Array:
    if transform == "log":
        return xp.exp(xp.minimum(values, 700.0))
    return values * xp.abs(values) if transform == "sqrt" else values
