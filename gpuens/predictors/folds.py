"""Cross-validation folds: which years are forecast, and which years each is trained on.

The validation schemes differ in nothing else. Whatever is fitted later takes its years from
`Folds.train`, so a held-out outcome cannot reach its own forecast.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Booleans, Integers
from gpuens.backends.random import key_for, philox
from gpuens.data.job import Hindcast
from gpuens.data.quality.codes import codes_in_folds
from gpuens.predictors.inputs import Inputs

DROPPED_SHARE = 0.1


@dataclass(frozen=True)
class Folds:
    """One fold for each forecast of each site.

    Under drop10, sites can differ in their number of folds. Those with fewer are padded with
    folds that are not `real`, and have no training years.
    """

    year: Integers  # (site, fold): the position of the year that is forecast
    repeat: Integers  # (site, fold): which of drop10's draws it belongs to; otherwise 0
    real: Booleans  # (site, fold)
    train: Booleans  # (site, fold, year)
    held_out: Booleans  # (site, fold, year): outcomes that must not come back in as predictors

    def part(self, sites: slice, folds: slice) -> Self:
        """Return some of the folds of some of the sites."""
        return type(self)(**{name: array[sites, folds] for name, array in vars(self).items()})


def make_folds(
    inputs: Inputs, settings: Hindcast, forecast: slice, block: slice, held_out_years: int = 1
) -> Folds:
    """Make the folds that forecast the years in `block`.

    `forecast` is all the years that the job forecasts, and `block` the part of them that one
    task takes. Both are positions in `inputs.years`. A year's folds are the same in any block.

    The scheme says which years a fold holds out, and the forecast year is always among them. The
    fold trains on every other year that has an outcome and is within the job's `train_years`.
    Here 2003 is forecast, and 2005 has no outcome (T: trained on; h: held out):

                                  2001  2002  2003  2004  2005  2006
        loo                        T     T     h     T     .     T
        loo, held_out_years=2      T     T     h     h     .     T
        retroactive                T     T     h     h     h     h
        drop10                     the years that one repeat drops are h, and each is forecast

    Traces set `held_out_years`, because they run on into the years after the forecast year.
    """
    sites, positions = len(inputs.sites), np.arange(len(inputs.years))
    if settings.validation == "drop10":
        dropped = _dropped_years(inputs, settings, np.isin(positions, positions[forecast]))
        # Each (repeat, year of the block) that was dropped is a fold. A stable sort puts each
        # site's folds first, and what follows them pads it to the longest site's number.
        is_fold = dropped[:, :, block].reshape(sites, -1)
        order = np.argsort(~is_fold, axis=1, kind="stable")[:, : is_fold.sum(axis=1).max()]
        repeat, year_in_block = np.divmod(order, len(positions[block]))
        year = block.start + year_in_block
        real = np.take_along_axis(is_fold, order, axis=1)
        held_out = np.take_along_axis(dropped, repeat[..., None], axis=1)
    else:
        year = np.tile(positions[block], (sites, 1))
        repeat, real = np.zeros_like(year), np.ones(year.shape, dtype=bool)
        held_out = _held_out_around(year, len(positions), settings, held_out_years)
    return Folds(year, repeat, real, training_years(inputs, held_out) & real[..., None], held_out)


def training_years(inputs: Inputs, held_out: Booleans) -> Booleans:
    """Flag the years (site, fold, year) that have an outcome to train on, and are not held out.

    Whether an outcome of 999 is a missing-value code, and whether any other is wrong, is decided
    by the fold's own years.
    """
    train = (inputs.trainable & ~np.isnan(inputs.outcome))[:, None] & ~held_out
    if (sites := np.flatnonzero(inputs.may_be_code.any(axis=1))).size:
        outcome, is_suspect = inputs.outcome[sites, None], inputs.may_be_code[sites, None]
        train[sites] &= ~codes_in_folds(outcome, is_suspect, train[sites])
    return inputs.outcome_check.sound(train) if inputs.outcome_check else train


def withheld_in_region(
    inputs: Inputs, settings: Hindcast, forecast: slice, held_out_years: int
) -> Booleans:
    """Flag the years that the region's sites must not train on, for the folds of a job's sites.

    The result is (1, forecast year, year), or under drop10 (site, repeat, year). There, a site
    skips the years in which it has no outcome, so its record decides which years it drops. The
    region withholds those skipped years too. That leaves a repeat only a few different sets of
    years to pool over, however many sites there are.
    """
    positions = np.arange(len(inputs.years))
    if settings.validation != "drop10":
        return _held_out_around(positions[None, forecast], len(positions), settings, held_out_years)
    is_forecast = np.isin(positions, positions[forecast])
    dropped = _dropped_years(inputs, settings, is_forecast)
    turn = np.argsort(_shuffled_years(inputs, settings), axis=1)
    withheld = np.zeros_like(dropped)
    # Unless the job states its years, which of them are forecast depends on its other sites.
    for group in (is_forecast, ~is_forecast) if settings.years else (positions >= 0,):
        withheld |= group & (turn <= np.where(dropped & group, turn, -1).max(axis=2, keepdims=True))
    return withheld


def _held_out_around(
    year: Integers, years: int, settings: Hindcast, held_out_years: int
) -> Booleans:
    """Flag what loo or retroactive holds out to forecast each `year`, along a new last axis."""
    years_ahead = np.arange(years) - year[..., None]
    if settings.validation == "loo":
        return (years_ahead >= 0) & (years_ahead < held_out_years)
    return years_ahead >= 0


def _shuffled_years(inputs: Inputs, settings: Hindcast) -> Integers:
    """Return each repeat's order of the years' positions, as (repeat, year)."""
    counter: list[ArrayLike] = [0, inputs.years, 0, np.arange(settings.repeats)[:, None]]
    return np.argsort(philox(counter, list(key_for(settings.seed, "drop10")))[0], kind="stable")


def _dropped_years(inputs: Inputs, settings: Hindcast, is_forecast: Booleans) -> Booleans:
    """Flag the years that each repeat of drop10 holds out, as (site, repeat, year).

    A repeat shuffles the years, and drops the first tenth of those to forecast (at least one) and
    the first tenth of the other training years. Only years with an outcome count, and a half
    rounds up. The shuffle ignores the site, so sites with the same record drop the same years.
    """
    repeats = np.arange(settings.repeats)[:, None]
    permutation = _shuffled_years(inputs, settings)
    dropped = np.zeros((len(inputs.sites), *permutation.shape), dtype=bool)
    # Whether 999 was kept can hang on a held-out outcome, so its year counts either way.
    has_entry = ~np.isnan(inputs.outcome) | inputs.may_be_code
    for group, at_least in ((is_forecast, 1), (inputs.trainable & ~is_forecast, 0)):
        eligible = (group & has_entry)[:, permutation]  # in shuffled order
        tenth = np.floor(DROPPED_SHARE * eligible.sum(axis=-1, keepdims=True) + 0.5)
        n_dropped = np.maximum(tenth, at_least)
        dropped[:, repeats, permutation] |= eligible & (eligible.cumsum(axis=-1) <= n_dropped)
    return dropped
