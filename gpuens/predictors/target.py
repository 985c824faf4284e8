"""Each case's target (its predictand): the outcome, less what has already passed of it.

A month of the season is taken off once it is over. Where the outcome is the flow at the site's own
gauge, the days are taken off too. Each fold decides from its training years what it can take off.
"""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, Backend, Booleans, Floats
from gpuens.predictors.folds import Folds
from gpuens.predictors.inputs import AGREEMENT, GaugedVolume, Inputs

MIN_YEARS_TO_TAKE_OFF = 15  # training years that have the month, or the days
# A gauge measures the outcome if the two agree in this share of at least this many training years.
MIN_SHARE_IN_AGREEMENT, MIN_YEARS_COMPARED = 0.8, 3
ROUNDING = 1e-9  # of the outcome: less than this still to come is nothing


@dataclass(frozen=True)
class Target:
    """The volume still to come. All arrays broadcast to (site, issue, fold[, year])."""

    to_come: Array  # in each year, on the device; NaN where a year lacks what is taken off
    so_far: Array  # what is taken off in the forecast year, on the device
    passed: Floats  # what is known to have passed in that year, whether or not it is taken off
    has_months_off: Booleans  # a whole month or more is taken off
    has_fallen: Booleans  # negative flow has brought a training year's total below what had passed


def make_target(inputs: Inputs, folds: Folds, backend: Backend) -> Target:
    """Take off each fold's outcomes what it can of the season so far."""
    xp, upload = backend.xp, backend.to_device
    passed = np.zeros((*inputs.season_open.shape, len(inputs.years)))
    for month, volume in enumerate(np.nan_to_num(inputs.monthly).swapaxes(0, 1)):
        passed += inputs.months_due[:, :, month, None] * volume[:, None]
    is_negative = (inputs.outcome < 0) | (inputs.monthly < 0).any(axis=1)
    fell = is_negative[:, None] & (inputs.outcome[:, None] < passed)

    outcome, so_far = upload(inputs.outcome[:, None, None]), upload(np.zeros((1, 1, 1)))
    to_come, has_months_off = outcome, np.zeros((1, 1, 1), dtype=bool)
    if inputs.months_due.any():
        taken, has_months_off = _months_taken_off(inputs, folds, backend)
        year = np.broadcast_to(folds.year[:, None, :, None], (*has_months_off.shape, 1))
        so_far = xp.take_along_axis(taken, upload(year), axis=3)[..., 0]
        to_come = outcome - taken
        to_come = xp.where(xp.abs(to_come) < ROUNDING * xp.abs(outcome), 0.0, to_come)
    target = Target(
        to_come,
        so_far,
        _in_forecast_year(passed, folds),
        has_months_off,
        _training_years(fell, folds) > 0,
    )
    if inputs.gauged is None:
        return target
    return _with_days_taken_off(target, inputs, inputs.gauged, folds, backend)


def _months_taken_off(inputs: Inputs, folds: Folds, backend: Backend) -> tuple[Array, Booleans]:
    """Sum the months that are over, if the forecast year and enough training years have them.

    Returns the sums (site, issue, fold, year), with NaN in a year that lacks one of those months,
    and flags (site, issue, fold) of the cases that have any.
    """
    present = ~np.isnan(inputs.monthly)
    usable = _in_forecast_year(present, folds)
    usable &= _training_years(present, folds) >= MIN_YEARS_TO_TAKE_OFF
    taken = inputs.months_due[:, :, None] & usable.swapaxes(1, 2)[:, None]
    months = backend.to_device(taken.reshape(len(taken), -1, taken.shape[-1]).astype(np.float64))

    def total(values: Floats) -> Array:
        summed = backend.ordered_product(months, backend.to_device(values))
        return backend.xp.reshape(summed, (*taken.shape[:3], len(inputs.years)))

    sums, gaps = total(np.nan_to_num(inputs.monthly)), total(1.0 - present)
    return backend.xp.where(gaps == 0, sums, np.nan), taken.any(axis=-1)


def _with_days_taken_off(
    by_months: Target, inputs: Inputs, gauged: GaugedVolume, folds: Folds, backend: Backend
) -> Target:
    """Take off the volume gauged so far instead, in the folds whose gauge measures the outcome.

    Every year is cut off on the same day as the forecast year: the issue date, or earlier if that
    year's record stops or has too many gaps. The days that it has beyond still count as passed.
    """
    agrees = gauged.agrees[:, None]
    compared = _training_years(~np.isnan(agrees), folds)
    is_own_flow = (compared >= MIN_YEARS_COMPARED) & (
        _training_years(agrees == 1, folds) >= MIN_SHARE_IN_AGREEMENT * compared
    )
    site, cutoff = np.arange(len(agrees))[:, None, None], _in_forecast_year(gauged.cutoff, folds)

    def years_at_cutoff(flags: Booleans) -> np.ndarray:
        return np.take_along_axis(_training_years(flags, folds), cutoff, axis=1)

    so_far = gauged.total[site, cutoff, folds.year[:, None]]
    # A short record needs the days in nearly all of its years.
    needed = np.minimum(MIN_YEARS_TO_TAKE_OFF, MIN_SHARE_IN_AGREEMENT * folds.train.sum(axis=-1))
    has_days = years_at_cutoff(~np.isnan(gauged.total)) >= needed[:, None]
    taken = is_own_flow & has_days & ~np.isnan(so_far)

    to_come, size = inputs.outcome[:, None] - gauged.total, np.abs(inputs.outcome[:, None])
    to_come[(to_come < ROUNDING * size) & (to_come > -AGREEMENT * size)] = 0.0
    has_fallen = years_at_cutoff((to_come < 0) & (agrees == 1)) > 0
    at_least = np.maximum(by_months.passed, _in_forecast_year(gauged.at_least, folds))
    xp, upload = backend.xp, backend.to_device
    return Target(
        xp.where(upload(taken[..., None]), upload(to_come[site, cutoff]), by_months.to_come),
        xp.where(upload(taken), upload(so_far), by_months.so_far),
        np.where(is_own_flow, at_least, by_months.passed),
        np.where(taken, inputs.month_over[..., None], by_months.has_months_off),
        np.where(taken, has_fallen, by_months.has_fallen),
    )


def _in_forecast_year(values: np.ndarray, folds: Folds) -> np.ndarray:
    """Take each fold's forecast year, from (site, n, year) to (site, n, fold)."""
    return np.take_along_axis(values, folds.year[:, None], axis=2)


def _training_years(flags: Booleans, folds: Folds) -> np.ndarray:
    """Count each fold's flagged training years, from (site, n, year) to (site, n, fold)."""
    return flags.astype(np.float32) @ folds.train.swapaxes(1, 2).astype(np.float32)
