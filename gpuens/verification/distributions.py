"""Forecasts as probability distributions, given by members or by quantiles, and their losses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scoringrules
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from gpuens.archive.read import are_even_quantiles, forecast_values
from gpuens.backends.base import Floats, Integers
from gpuens.verification.arithmetic import divide_or_nan

RODEO_LEVELS = np.array([0.1, 0.5, 0.9])  # the quantiles of the Water Supply Forecast Rodeo


@dataclass(frozen=True)
class Ensembles:
    """Ensemble forecasts that all have the same number of members."""

    values: Floats  # (row, member), sorted
    is_even: bool = False  # they are the (i + 1/2) / m quantiles, and not a random sample

    @property
    def levels(self) -> Floats:
        """The levels at which the quantile loss is taken."""
        return RODEO_LEVELS

    @property
    def rank_edges(self) -> Floats:
        """The probabilities that bound each rank: rank r lies between edges r and r + 1."""
        members = self.values.shape[1]
        if self.is_even:
            return np.concatenate([[0], (np.arange(members) + 0.5) / members, [1]])
        return np.linspace(0, 1, members + 2)

    def stated_quantiles(self) -> Floats:
        """Return the (row, level) quantiles of the members."""
        return sorted_quantiles(self.values, self.levels, is_even=self.is_even)

    def probability_below(self, volumes: Floats) -> Floats:
        """Return the share of members at or below each of the (row, k) `volumes`."""
        # Members are stored in single precision, and must still tie with a volume that they equal.
        limits = volumes.astype(self.values.dtype)[..., None]
        return np.asarray((self.values[:, None] <= limits).mean(axis=-1))

    def sampling_variance(self, probability: Floats) -> Floats:
        """Estimate the variance that sampling gives to a share of the members (Ferro, 2014).

        Even quantiles have none. It is NaN for a single member, which says nothing of the spread.
        """
        variance = divide_or_nan(probability * (1 - probability), self.values.shape[1] - 1)
        return 0 * variance if self.is_even else variance

    def at_same_resolution(self, years: Floats) -> Floats:
        """Return climatology as an ensemble, whose members are its sorted (row, year) volumes."""
        return years


@dataclass(frozen=True)
class Quantiles:
    """Forecasts that all state quantiles at the same levels, with the methods of `Ensembles`."""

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

    def probability_below(self, volumes: Floats) -> Floats:
        """Return the probability of each of the (row, k) `volumes` or less.

        The normal score is linear in the volume between two quantiles, and is extrapolated beyond
        the outer ones. So the quantiles of a normal distribution give that distribution back.
        """
        values, scores = self.values, ndtri(self.levels)
        if len(scores) == 1:
            return (values <= volumes).astype(np.float64)
        upper = (values[:, None] <= volumes[..., None]).sum(axis=-1).clip(1, len(scores) - 1)
        low, high = (np.take_along_axis(values, index, axis=-1) for index in (upper - 1, upper))
        beyond_a_tie = np.where(volumes >= high, np.inf, -np.inf)
        fraction = np.divide(volumes - low, high - low, out=beyond_a_tie, where=high > low)
        return np.asarray(ndtr(scores[upper - 1] + fraction * np.diff(scores)[upper - 1]))

    def sampling_variance(self, probability: Floats) -> Floats:
        return np.full_like(probability, np.nan)

    def at_same_resolution(self, years: Floats) -> Floats:
        """Reduce climatology's sorted (row, year) volumes to the same quantiles.

        Against all of its years, three quantiles of equal skill would have a CRPSS of about -0.09.
        """
        return sorted_quantiles(years, self.levels)


Distributions = Ensembles | Quantiles


def split_by_gaps(
    values: Floats, levels: Floats | None, *, is_even: bool = False
) -> Iterator[tuple[Integers, Distributions]]:
    """Split (row, member or level) values into sets with no gaps, and yield each with its rows.

    `levels` is None for members, and `is_even` says that those are evenly spaced quantiles.
    """
    if levels is None:
        members = np.sort(values, axis=-1)
        counts = np.count_nonzero(members == members, axis=-1)
        for count in np.unique(counts):
            rows = np.flatnonzero(counts == count)
            yield rows, Ensembles(members[rows, :count], is_even)
        return
    patterns, pattern = np.unique(values == values, axis=0, return_inverse=True)
    for number, is_stated in enumerate(patterns):
        rows = np.flatnonzero(pattern.ravel() == number)
        yield rows, Quantiles(values[rows][:, is_stated], levels[is_stated])


def sorted_quantiles(values: Floats, levels: ArrayLike, *, is_even: bool = False) -> Floats:
    """Interpolate (..., level) quantiles linearly along a sorted last axis, ignoring NaNs.

    Of m values, rank i lies at the level i / (m - 1), or at (i + 1/2) / m if `is_even`.
    """
    last = np.maximum(np.count_nonzero(values == values, axis=-1) - 1, 0)[..., None]
    levels = np.asarray(levels)
    position = np.clip((last + 1) * levels - 0.5, 0, last) if is_even else last * levels
    below = position.astype(int)
    low, high = (
        np.take_along_axis(values, index, axis=-1).astype(np.float64)
        for index in (below, np.minimum(below + 1, last))
    )
    return np.asarray(low + (position - below) * (high - low))


def quantiles_of(piece: xr.Dataset, levels: ArrayLike) -> xr.DataArray:
    """Return the forecasts' quantiles, with `level` as the last dimension.

    External quantiles are never interpolated: a level that they lack is NaN.
    """
    values = forecast_values(piece)
    if "level" in values.dims:
        return values.reindex(level=np.asarray(levels))
    members = np.sort(values.to_numpy(), axis=-1)
    quantiles = sorted_quantiles(members, levels, is_even=are_even_quantiles(values))
    axes = {name: values[name].to_numpy() for name in values.dims[:-1]}
    axes["level"] = np.asarray(levels)
    return xr.DataArray(quantiles, axes, list(axes), attrs={"units": values.attrs["units"]})


def quantile_losses(quantiles: ArrayLike, observed: ArrayLike, levels: ArrayLike) -> Floats:
    """Return twice the pinball loss at each level, as the Water Supply Forecast Rodeo does."""
    observed = np.asarray(observed)[..., None]
    return np.asarray(2 * scoringrules.quantile_score(observed, quantiles, levels, backend="numpy"))


def crps(members: Floats, observed: Floats, *, fair: bool = False, is_even: bool = False) -> Floats:
    """Return the CRPS of each row of sorted (row, member) values, ignoring NaNs.

    The fair CRPS needs two members. It takes off what sampling adds, which is nothing if they are
    evenly spaced quantiles. Both estimators take time linear in the members.
    """
    scores, counts = np.full(len(members), np.nan), np.count_nonzero(members == members, axis=-1)
    for count in np.unique(counts[counts >= (2 if fair else 1)]):
        rows = counts == count
        scores[rows] = scoringrules.crps_ensemble(
            observed[rows],
            members[rows, :count].astype(np.float64),
            estimator="pwm" if fair and not is_even else "qd",
            sorted_ensemble=True,
            backend="numpy",
        )
    return scores
