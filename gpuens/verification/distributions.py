"""Forecasts as distributions. Each holds rows of one size: ensembles, or sets of quantiles."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scoringrules
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from gpuens.archive.read import forecast_values
from gpuens.backends.base import Floats, Integers

RODEO_LEVELS = np.array([0.1, 0.5, 0.9])


def sorted_quantiles(values: Floats, levels: ArrayLike) -> Floats:
    """(..., level), interpolated linearly along the sorted last axis, whose NaNs are ignored."""
    last = np.maximum(np.count_nonzero(values == values, axis=-1) - 1, 0)[..., None]
    position = last * np.asarray(levels)
    below = position.astype(int)
    low, high = (
        np.take_along_axis(values, index, axis=-1).astype(np.float64)
        for index in (below, np.minimum(below + 1, last))
    )
    return np.asarray(low + (position - below) * (high - low))


def quantiles_of(piece: xr.Dataset, levels: ArrayLike) -> xr.DataArray:
    """On `level`. Outside quantiles are never interpolated: a level that they lack is NaN."""
    values = forecast_values(piece)
    if "level" in values.dims:
        return values.reindex(level=np.asarray(levels))
    quantiles = sorted_quantiles(np.sort(values.to_numpy(), axis=-1), levels)
    axes = {name: values[name].to_numpy() for name in values.dims[:-1]}
    axes["level"] = np.asarray(levels)
    return xr.DataArray(quantiles, axes, list(axes), attrs={"units": values.attrs["units"]})


def quantile_losses(quantiles: ArrayLike, observed: ArrayLike, levels: ArrayLike) -> Floats:
    """Twice the pinball loss at each level, as in the Water Supply Forecast Rodeo."""
    observed = np.asarray(observed)[..., None]
    return np.asarray(2 * scoringrules.quantile_score(observed, quantiles, levels, backend="numpy"))


def crps(members: Floats, observed: Floats, *, fair: bool = False) -> Floats:
    """Of sorted (row, member) values, whose NaNs are ignored. Linear in the members."""
    scores, counts = np.full(len(members), np.nan), np.count_nonzero(members == members, axis=-1)
    for count in np.unique(counts[counts > fair]):
        rows = counts == count
        scores[rows] = scoringrules.crps_ensemble(
            observed[rows],
            members[rows, :count].astype(np.float64),
            estimator="pwm" if fair else "qd",
            sorted_ensemble=True,
            backend="numpy",
        )
    return scores


@dataclass(frozen=True)
class Ensembles:
    values: Floats  # (row, member), sorted

    @property
    def levels(self) -> Floats:
        """Those that the quantile loss is taken over."""
        return RODEO_LEVELS

    @property
    def rank_edges(self) -> Floats:
        """An observation of rank r has a probability between edges r and r + 1."""
        return np.linspace(0, 1, self.values.shape[1] + 2)

    def stated_quantiles(self) -> Floats:
        return sorted_quantiles(self.values, self.levels)

    def chance_below(self, volumes: Floats) -> Floats:
        """P(volume <= each of the (row, k) `volumes`)."""
        # Members are stored in single precision, and must still tie with a volume that they equal.
        limits = volumes.astype(self.values.dtype)[..., None]
        return np.asarray((self.values[:, None] <= limits).mean(axis=-1))

    def at_same_resolution(self, years: Floats) -> Floats:
        """Climatology's members, from its sorted years."""
        return years


@dataclass(frozen=True)
class Quantiles:
    stated: Floats  # (row, level), as given, even where they cross
    levels: Floats

    @property
    def values(self) -> Floats:
        return np.sort(self.stated, axis=-1)

    @property
    def rank_edges(self) -> Floats:
        return np.concatenate([[0], self.levels, [1]])

    def stated_quantiles(self) -> Floats:
        return self.stated

    def chance_below(self, volumes: Floats) -> Floats:
        """Linear in normal scores between the quantiles, and carried on beyond them."""
        values, scores = self.values, ndtri(self.levels)
        if len(scores) == 1:
            return (values <= volumes).astype(np.float64)
        upper = (values[:, None] <= volumes[..., None]).sum(axis=-1).clip(1, len(scores) - 1)
        low, high = (np.take_along_axis(values, index, axis=-1) for index in (upper - 1, upper))
        beyond_a_tie = np.where(volumes >= high, np.inf, -np.inf)
        share = np.divide(volumes - low, high - low, out=beyond_a_tie, where=high > low)
        return np.asarray(ndtr(scores[upper - 1] + share * np.diff(scores)[upper - 1]))

    def at_same_resolution(self, years: Floats) -> Floats:
        """Against all of climatology's years, three quantiles of equal skill read about -0.09."""
        return sorted_quantiles(years, self.levels)


Distributions = Ensembles | Quantiles


def distributions(
    values: Floats, levels: Floats | None
) -> Iterator[tuple[Integers, Distributions]]:
    """The (row, member or level) values in groups with the same gaps, and each group's rows."""
    if levels is None:
        members = np.sort(values, axis=-1)
        counts = np.count_nonzero(members == members, axis=-1)
        for count in np.unique(counts):
            rows = np.flatnonzero(counts == count)
            yield rows, Ensembles(members[rows, :count])
        return
    patterns, pattern = np.unique(values == values, axis=0, return_inverse=True)
    for number, given in enumerate(patterns):
        rows = np.flatnonzero(pattern.ravel() == number)
        yield rows, Quantiles(values[rows][:, given], levels[given])
