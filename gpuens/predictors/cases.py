"""A batch of forecasts on the back end's device, each with its own training years and target."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Array, Backend, Transform
from gpuens.backends.random import key_for
from gpuens.data.calendar import month_and_day
from gpuens.predictors.folds import Folds
from gpuens.predictors.inputs import Inputs
from gpuens.predictors.target import make_target

LOG_FLOOR = 0.01  # of the training years' mean absolute target


class Cases:
    """A batch of forecasts. A case is one site, issue and fold, flattened in that order.

    The target is the volume still to come: see `predictors.target`. Methods learn from `train` and
    `target`, which hold no held-out outcome.
    """

    train: Array  # (case, year)
    target: Array  # (case, year): zero outside `train`, so a held-out outcome is simply absent
    so_far: Array  # (case,): what was taken off the forecast year's outcome
    # These are on the host, each (case,). `Target` says what they are.
    passed: np.ndarray
    has_months_off: np.ndarray
    has_fallen: np.ndarray

    def __init__(self, inputs: Inputs, folds: Folds, backend: Backend, seed: int) -> None:
        self.seed = seed
        self.picked: dict[str, Any] | None = None  # the cache of `climate.picked_boxes`
        self.inputs, self.folds, self.backend, self.xp = inputs, folds, backend, backend.xp
        self.shape = (len(inputs.sites), len(inputs.issues), folds.year.shape[1])
        self.count, self.years = math.prod(self.shape), len(inputs.years)
        self.max_training_years = int(folds.train.sum(axis=-1).max())
        self.forecast_year = backend.to_device(self.per_case(folds.year[:, None]))

        xp, target = self.xp, make_target(inputs, folds, backend)
        train = backend.to_device(folds.train[:, None] & inputs.season_open[..., None, None])
        train = train & ~xp.isnan(target.to_come)
        self.train = xp.reshape(train, (self.count, self.years))
        self.target = xp.reshape(xp.where(train, target.to_come, 0.0), (self.count, self.years))
        self.so_far = xp.reshape(xp.broadcast_to(target.so_far, self.shape), (self.count,))
        self.passed, self.has_months_off, self.has_fallen = map(
            self.per_case, (target.passed, target.has_months_off, target.has_fallen)
        )

    def per_case(self, values: ArrayLike) -> np.ndarray:
        """Flatten a host array that broadcasts to (site, issue, fold)."""
        return np.broadcast_to(values, self.shape).ravel()

    def in_forecast_year(self, values: Array) -> Array:
        """Take each case's forecast year, from (case, ..., year) to (case, ...)."""
        return self.along_last_axis(values, self.forecast_year)

    def along_last_axis(self, values: Array, position: Array) -> Array:
        """Take values[case, ..., position[case]]."""
        index = self.xp.reshape(position, (-1,) + (1,) * (values.ndim - 1))
        index = self.xp.broadcast_to(index, (*values.shape[:-1], 1))
        return self.xp.take_along_axis(values, index, axis=values.ndim - 1)[..., 0]

    @cached_property
    def issue(self) -> np.ndarray:
        """Each case's position in `inputs.issues`, on the host."""
        return self.per_case(np.arange(len(self.inputs.issues))[:, None])

    @cached_property
    def training_size(self) -> Array:
        """Each case's number of training years."""
        return self.xp.count_nonzero(self.train, axis=1)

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


def signed_root(xp: Any, values: Array) -> Array:
    """Take the square root and keep the sign, since computed natural flow can be negative."""
    return xp.copysign(xp.sqrt(xp.abs(values)), values)


def transformed_target(cases: Cases, transform: Transform) -> Array:
    """Transform `cases.target`, which stays zero outside the training years.

    Before a log, values near or below zero are raised to a floor.
    """
    xp = cases.xp
    if transform == "log":
        years = xp.maximum(xp.astype(cases.training_size, xp.float64), 1.0)
        floor = LOG_FLOOR * cases.backend.ordered_sum(xp.abs(cases.target)) / years + 1e-300
        return xp.where(cases.train, xp.log(xp.maximum(cases.target, floor[:, None])), 0.0)
    return signed_root(xp, cases.target) if transform == "sqrt" else cases.target


def inverse_transform(xp: Any, values: Array, transform: Transform) -> Array:
    """Undo the transform of `transformed_target`."""
    if transform == "log":
        return xp.exp(xp.minimum(values, 700.0))
    return values * xp.abs(values) if transform == "sqrt" else values
