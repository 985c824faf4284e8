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

MIN_YEARS_OF_A_MONTH = 15  # training years, for the month to be taken off the target
LOG_FLOOR = 0.01  # of the training years' mean absolute target


class Cases:
    """A batch of forecasts. A case is one site, issue and fold, flattened in that order.

    The target (the predictand) is the volume still to come: the outcome, less the season's months
    that are over. Methods learn from `train` and `target`, which hold no held-out outcome.
    """

    train: Array  # (case, year)
    target: Array  # (case, year): zero outside `train`, so a held-out outcome is simply absent
    so_far: Array  # (case,): what was taken off the forecast year's outcome

    def __init__(self, inputs: Inputs, folds: Folds, backend: Backend, seed: int) -> None:
        self.seed = seed
        self.picked: dict[str, Any] | None = None  # the cache of `climate.picked_boxes`
        self.inputs, self.folds, self.backend, self.xp = inputs, folds, backend, backend.xp
        self.shape = (len(inputs.sites), len(inputs.issues), folds.year.shape[1])
        self.count, self.years = math.prod(self.shape), len(inputs.years)
        self.max_training_years = int(folds.train.sum(axis=-1).max())
        self.forecast_year = backend.to_device(self.per_case(folds.year[:, None]))

        xp, upload = self.xp, backend.to_device
        train = upload(folds.train[:, None] & inputs.season_open[..., None, None])
        target = upload(inputs.outcome[:, None, None])
        self.so_far = upload(np.zeros(self.count))
        self.has_months_off = np.zeros(self.count, dtype=bool)  # on the host
        if inputs.months_due.any():
            taken, gaps = self._months_taken_off()
            train, target = train & (gaps == 0), target - taken
            self.so_far = self.in_forecast_year(xp.reshape(taken, (self.count, self.years)))
        self.train = xp.reshape(train, (self.count, self.years))
        self.target = xp.reshape(xp.where(train, target, 0.0), (self.count, self.years))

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

    def _months_taken_off(self) -> tuple[Array, Array]:
        """Sum the months to take off the target, and count those that each year lacks.

        Both are (site, issue, fold, year). A month of the season is taken off once it is over, if
        the forecast year and enough training years have it. This also sets `has_months_off`.
        """
        inputs, folds, backend = self.inputs, self.folds, self.backend
        present = ~np.isnan(inputs.monthly)
        by_year = present.swapaxes(1, 2)
        usable = np.take_along_axis(by_year, folds.year[..., None], axis=1)
        usable &= folds.train.astype(np.float32) @ by_year >= MIN_YEARS_OF_A_MONTH
        taken = (inputs.months_due[:, :, None] & usable[:, None]).astype(np.float64)
        self.has_months_off = taken.any(axis=-1).ravel()
        months = backend.to_device(taken.reshape(len(taken), -1, taken.shape[-1]))

        def total(values: np.ndarray) -> Array:
            summed = backend.ordered_product(months, backend.to_device(values))
            return self.xp.reshape(summed, (*self.shape, self.years))

        return total(np.nan_to_num(inputs.monthly)), total(1.0 - present)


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
