"""Each case's target (its predictand): the outcome, less what has already passed of it.

A month of the season is taken off once it is over. Where the outcome is the flow at the site's own
gauge, the days are taken off too. Each fold decides from its training years what it can take off.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpuens.backends.base import Backend, Booleans, Floats, Int32s
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_product
from gpuens.predictors.folds import Folds
from gpuens.predictors.inputs import AGREEMENT, GaugedVolume, Inputs

MIN_YEARS_TO_TAKE_OFF = 15  # training years that have the month, or the days
# A gauge measures the outcome if the two agree in this share of at least this many training years.
MIN_SHARE_IN_AGREEMENT, MIN_YEARS_COMPARED = 0.8, 3
ROUNDING = 1e-9  # of the outcome: less than this still to come is nothing


@dataclass(frozen=True)
class Targets:
    """The volume still to come in each case's training years, and what was taken off."""

    train: Annotated[Booleans, "cases year"]  # the fold's years that have all that is taken off
    target: Annotated[Floats, "cases year"]  # zero in other years, so a held-out outcome is absent
    training_size: Annotated[Int32s, "cases"]
    so_far: Annotated[Floats, "cases"]  # what is taken off in the forecast year
    passed: Annotated[Floats, "cases"]  # what is known to have passed in it, taken off or not
    has_months_off: Annotated[Booleans, "cases"]  # a whole month or more is taken off
    # Negative flow has brought a training year's total below what had passed.
    has_fallen: Annotated[Booleans, "cases"]


@dataclass(frozen=True)
class _Remainder:
    """As `Targets`, in arrays (site, issue, fold[, year]), with NaN where a year lacks a part."""

    to_come: Floats
    so_far: Floats
    passed: Floats
    has_months_off: Booleans
    has_fallen: Booleans


def make_targets(inputs: Inputs, folds: Folds, backend: Backend) -> Targets:
    """Take off each fold's outcomes what it can of the season so far."""
    none = np.empty((0, len(inputs.issues), len(inputs.years)))
    gauged = inputs.gauged or GaugedVolume(none, none.astype(np.int64), none, none[:, 0])
    return training_targets(
        backend,
        *(inputs.outcome, folds.train, folds.year),
        *(inputs.season_open, inputs.month_over, inputs.months_due, inputs.monthly),
        *(gauged.total, gauged.cutoff, gauged.at_least, gauged.agrees),
        len(inputs.issues) * folds.year.size,
    )


@kernel("target.hpp", items="cases")
def training_targets(
    outcome: Annotated[Floats, "site year"],
    fold_train: Annotated[Booleans, "site fold year"],
    fold_year: Annotated[Int32s, "site fold"],
    season_open: Annotated[Booleans, "site issue"],
    month_over: Annotated[Booleans, "site issue"],
    months_due: Annotated[Booleans, "site issue month"],
    monthly: Annotated[Floats, "site month year"],
    gauged_total: Annotated[Floats, "gauge cutoff year"],
    cutoff: Annotated[Int32s, "gauge issue year"],
    at_least: Annotated[Floats, "gauge issue year"],
    agrees: Annotated[Floats, "gauge year"],
    cases: int,
) -> Targets:
    """Do what `make_targets` says. There is a gauge for each site, or none at all."""
    folds = _FoldYears(fold_train, fold_year)
    rest = _less_months(outcome, months_due, monthly, folds)
    if len(agrees):
        gauged = GaugedVolume(gauged_total, cutoff, at_least, agrees)
        rest = _less_days(rest, outcome, month_over, gauged, folds)
    train = fold_train[:, None] & season_open[..., None, None] & ~np.isnan(rest.to_come)
    return Targets(
        train.reshape(cases, -1),
        np.where(train, rest.to_come, 0.0).reshape(cases, -1),
        train.sum(axis=-1, dtype=np.int32).ravel(),
        rest.so_far.ravel(),
        rest.passed.ravel(),
        rest.has_months_off.ravel(),
        rest.has_fallen.ravel(),
    )


@dataclass(frozen=True)
class _FoldYears:
    train: Booleans  # (site, fold, year)
    year: Int32s  # (site, fold)

    def in_forecast_year(self, values: np.ndarray) -> np.ndarray:
        """Take each fold's forecast year, from (site, n, year) to (site, n, fold)."""
        return np.take_along_axis(values, self.year[:, None], axis=2)

    def training_years(self, flags: Booleans) -> np.ndarray:
        """Count each fold's flagged training years, from (site, n, year) to (site, n, fold)."""
        return flags.astype(np.float32) @ self.train.swapaxes(1, 2).astype(np.float32)


def _less_months(
    outcome: Floats, months_due: Booleans, monthly: Floats, folds: _FoldYears
) -> _Remainder:
    """Take off the months that are over, if the forecast year and enough others have them."""
    present, volume = ~np.isnan(monthly), np.nan_to_num(monthly)
    passed = ordered_product(1.0 * months_due, volume)
    is_negative = (outcome < 0) | (monthly < 0).any(axis=1)
    fell = is_negative[:, None] & (outcome[:, None] < passed)

    usable = folds.in_forecast_year(present)
    usable &= folds.training_years(present) >= MIN_YEARS_TO_TAKE_OFF
    taken = months_due[:, :, None] & usable.swapaxes(1, 2)[:, None]  # (site, issue, fold, month)
    sums, gaps = (ordered_product(1.0 * taken, part[:, None]) for part in (volume, 1.0 - present))
    whole = outcome[:, None, None]
    to_come = np.where(gaps == 0, whole - sums, np.nan)
    return _Remainder(
        np.where(np.abs(to_come) < ROUNDING * np.abs(whole), 0.0, to_come),
        np.take_along_axis(sums, folds.year[:, None, :, None], axis=3)[..., 0],
        folds.in_forecast_year(passed),
        np.asarray(taken.any(axis=-1)),
        folds.training_years(fell) > 0,
    )


def _less_days(
    by_months: _Remainder,
    outcome: Floats,
    month_over: Booleans,
    gauged: GaugedVolume,
    folds: _FoldYears,
) -> _Remainder:
    """Take off the volume gauged so far instead, in the folds whose gauge measures the outcome.

    Every year is cut off on the same day as the forecast year: the issue date, or earlier if that
    year's record stops or has too many gaps. The days that it has beyond still count as passed.
    """
    agrees = gauged.agrees[:, None]
    compared = folds.training_years(~np.isnan(agrees))
    is_own_flow = (compared >= MIN_YEARS_COMPARED) & (
        folds.training_years(agrees == 1) >= MIN_SHARE_IN_AGREEMENT * compared.astype(float)
    )
    site, cutoff = np.arange(len(agrees))[:, None, None], folds.in_forecast_year(gauged.cutoff)

    def years_at_cutoff(flags: Booleans) -> np.ndarray:
        return np.take_along_axis(folds.training_years(flags), cutoff, axis=1)

    so_far = gauged.total[site, cutoff, folds.year[:, None]]
    # A short record needs the days in nearly all of its years.
    needed = np.minimum(MIN_YEARS_TO_TAKE_OFF, MIN_SHARE_IN_AGREEMENT * folds.train.sum(axis=-1))
    has_days = years_at_cutoff(~np.isnan(gauged.total)) >= needed[:, None]
    taken = is_own_flow & has_days & ~np.isnan(so_far)

    to_come, size = outcome[:, None] - gauged.total, np.abs(outcome[:, None])
    to_come[(to_come < ROUNDING * size) & (to_come > -AGREEMENT * size)] = 0.0
    has_fallen = years_at_cutoff((to_come < 0) & (agrees == 1)) > 0
    at_least = np.maximum(by_months.passed, folds.in_forecast_year(gauged.at_least))
    return _Remainder(
        np.where(taken[..., None], to_come[site, cutoff], by_months.to_come),
        np.where(taken, so_far, by_months.so_far),
        np.where(is_own_flow, at_least, by_months.passed),
        np.where(taken, month_over[..., None], by_months.has_months_off),
        np.where(taken, has_fallen, by_months.has_fallen),
    )
