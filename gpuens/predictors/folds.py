"""Which years are forecast, and from which. The validation schemes differ in nothing else."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpuens.backends.base import Booleans, Integers
from gpuens.backends.random import key_for, philox
from gpuens.data.job import Hindcast
from gpuens.predictors.inputs import Inputs

DROPPED_SHARE = 0.1


@dataclass(frozen=True)
class Folds:
    """One fold for each forecast of each site. Sites with fewer are padded with unreal ones."""

    year: Integers  # (site, fold): the position of the year that is forecast
    repeat: Integers  # (site, fold)
    real: Booleans  # (site, fold)
    train: Booleans  # (site, fold, year)
    held_out: Booleans  # (site, fold, year): outcomes that must not come back in as predictors

    def part(self, sites: slice, folds: slice) -> Self:
        return type(self)(**{name: array[sites, folds] for name, array in vars(self).items()})


def make_folds(
    inputs: Inputs, settings: Hindcast, forecast: slice, block: slice, held_out_years: int = 1
) -> Folds:
    """The folds of the years in `block`, out of all those that the job will `forecast`."""
    positions = np.arange(len(inputs.years))
    available = inputs.trainable & ~np.isnan(inputs.outcome)
    if settings.validation == "drop10":
        dropped = _dropped_years(inputs, settings, np.isin(positions, positions[forecast]))
        wanted = dropped[:, :, block].reshape(len(available), -1)
        order = np.argsort(~wanted, axis=1, kind="stable")[:, : wanted.sum(axis=1).max()]
        repeat, year = np.divmod(order, len(positions[block]))
        year, real = year + block.start, np.take_along_axis(wanted, order, axis=1)
        held_out = np.take_along_axis(dropped, repeat[..., None], axis=1)
    else:
        year = np.tile(positions[block], (len(available), 1))
        repeat, real = np.zeros_like(year), np.ones(year.shape, dtype=bool)
        ahead = positions - year[..., None]
        held_out = (ahead >= 0) & ((ahead < held_out_years) | (settings.validation != "loo"))
    return Folds(year, repeat, real, available[:, None] & ~held_out & real[..., None], held_out)


def _dropped_years(inputs: Inputs, settings: Hindcast, is_forecast: Booleans) -> Booleans:
    """(site, repeat, year): a tenth of the years to forecast, and a tenth of the other ones.

    The lottery ignores the site, so that sites with the same record drop the same years.
    """
    repeats = np.arange(settings.repeats)[:, None]
    key = key_for(settings.seed, "drop10")
    permutation = np.argsort(philox([0, inputs.years, 0, repeats], list(key))[0], kind="stable")
    dropped = np.zeros((len(inputs.sites), *permutation.shape), dtype=bool)
    for group, at_least in ((is_forecast, 1), (inputs.trainable & ~is_forecast, 0)):
        eligible = (group & ~np.isnan(inputs.outcome))[:, permutation]
        n_dropped = np.floor(DROPPED_SHARE * eligible.sum(axis=-1, keepdims=True) + 0.5)
        dropped[:, repeats, permutation] |= eligible & (
            eligible.cumsum(-1) <= np.maximum(n_dropped, at_least)
        )
    return dropped
