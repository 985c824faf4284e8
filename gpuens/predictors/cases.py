"""A batch of forecasts on the back end's device, each with its own training years and target."""

import math
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import TRANSFORMS, Array, Backend, Booleans, Floats, Int32s, Transform
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_sum
from gpuens.backends.random import key_for
from gpuens.data.calendar import month_and_day
from gpuens.predictors.folds import Folds
from gpuens.predictors.inputs import Inputs
from gpuens.predictors.target import make_targets

LOG_FLOOR = 0.01  # of the training years' mean absolute target


class Cases:
    """A batch of forecasts. A case is one site, issue and fold, flattened in that order.

    The target is the volume still to come: see `predictors.target`. Methods learn from `train` and
    `target`, which hold no held-out outcome.
    """

    # These are on the device. `Targets` says what they are.
    train: Array
    target: Array
    training_size: Array
    so_far: Array
    passed: Array
    has_months_off: Array
    has_fallen: Array

    def __init__(self, inputs: Inputs, folds: Folds, backend: Backend, seed: int) -> None:
        self.seed = seed
        self.picked: dict[str, Any] | None = None  # the cache of `climate.picked_boxes`
        self.inputs, self.folds, self.backend, self.xp = inputs, folds, backend, backend.xp
        self.shape = (len(inputs.sites), len(inputs.issues), folds.year.shape[1])
        self.count, self.years = math.prod(self.shape), len(inputs.years)
        self.max_training_years = int(folds.train.sum(axis=-1).max())
        self.forecast_year = backend.contiguous(self.per_case(folds.year[:, None]), np.int32)
        vars(self).update(vars(make_targets(inputs, folds, backend)))
        self._transformed: dict[Transform, Array] = {"none": self.target}

    def transformed_target(self, transform: Transform) -> Array:
        """Transform `target`, which stays zero outside the training years."""
        if transform not in self._transformed:
            self._transformed[transform] = transform_targets(
                self.backend,
                self.target,
                self.train,
                self.training_size,
                TRANSFORMS.index(transform),
            )
        return self._transformed[transform]

    def per_case(self, values: ArrayLike) -> np.ndarray:
        """Flatten a host array that broadcasts to (site, issue, fold)."""
        return np.broadcast_to(values, self.shape).ravel()

    def in_forecast_year(self, values: Array) -> Array:
        """Take each case's forecast year, from (case, ..., year) to (case, ...)."""
        return self.along_last_axis(values, self.forecast_year)

    def along_last_axis(self, values: Array, position: Array) -> Array:
        """Take values[case, ..., position[case]]."""
        index = self.xp.reshape(
            self.xp.astype(position, self.xp.int64), (-1,) + (1,) * (values.ndim - 1)
        )
        index = self.xp.broadcast_to(index, (*values.shape[:-1], 1))
        return self.xp.take_along_axis(values, index, axis=values.ndim - 1)[..., 0]

    @cached_property
    def issue(self) -> np.ndarray:
        """Each case's position in `inputs.issues`, on the host."""
        return self.per_case(np.arange(len(self.inputs.issues))[:, None])

    @cached_property
    def streams(self) -> np.ndarray:
        """Each case's random stream (case, 5), on the host.

        The Philox key comes from the seed and the site's ID, and the counter words are the year,
        issue date and repeat. None depends on the case's position in a batch.
        """
        inputs, folds = self.inputs, self.folds
        keys = np.array([key_for(self.seed, f"site {site}") for site in inputs.sites])
        issues = np.array([100 * month + day for month, day in map(month_and_day, inputs.issues)])
        words = (
            keys[:, :1, None],
            keys[:, 1:, None],
            inputs.years[folds.year][:, None],
            issues[:, None],
            folds.repeat[:, None],
        )
        return np.stack([self.per_case(word) for word in words], axis=1).astype(np.uint32)

    def describe(self, case: int) -> str:
        """Name a case's site, issue date and year, for a message."""
        site, issue, fold = np.unravel_index(case, self.shape)
        year = self.inputs.years[self.folds.year[site, fold]]
        return f"site {self.inputs.sites[site]}, issue {self.inputs.issues[issue]}, year {year}"


def signed_root(values: Array) -> Array:
    """Take the square root and keep the sign, since computed natural flow can be negative."""
    return np.copysign(np.sqrt(np.abs(values)), values)


@kernel("target.hpp", items="case")
def transform_targets(
    target: Annotated[Floats, "case year"],
    train: Annotated[Booleans, "case year"],
    training_size: Annotated[Int32s, "case"],
    transform: int,
) -> Annotated[Floats, "case year"]:
    """Take the root, or else the log, before which values near or below zero are raised."""
    if TRANSFORMS[transform] == "sqrt":
        return np.asarray(signed_root(target))
    floor = LOG_FLOOR * ordered_sum(np.abs(target)) / np.maximum(training_size, 1) + 1e-300
    return np.where(train, np.log(np.maximum(target, floor[:, None])), 0.0)


def inverse_transform(values: Floats, transform: Transform) -> Floats:
    """Undo the transform of `Cases.transformed_target`."""
    if transform == "log":
        return np.exp(np.clip(values, -700.0, 700.0))
    return values * np.abs(values) if transform == "sqrt" else values


def take_last_axis(values: Floats, position: Int32s) -> Floats:
    """Take values[case, ..., position[case]], on the host."""
    return values[np.arange(len(values)), ..., position]
