"""Forecasts as probability distributions, given by members or by quantiles, and their losses."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gpuens.archive.read import are_even_quantiles, forecast_values
from gpuens.backends.base import Floats, Integers
from gpuens.verification.arithmetic import divide_or_nan

RODEO_LEVELS = np.array([0.1, 0.5, 0.9])  # the quantiles of the Water Supply Forecast Rodeo
VALUES_IN_CACHE = 1 << 16  # doubles that stay in a core's cache over several passes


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
        return self.quantiles(self.levels)

    def quantiles(self, levels: Floats) -> Floats:
        """Return the (row, level) quantiles at any levels."""
        return sorted_quantiles(self.values, levels, is_even=self.is_even)

    def probability_below(self, volumes: Floats) -> Floats:
        """Return the share of members at or below each of the (row, k) `volumes`."""
        # Members are stored in single precision, and must still tie with a volume that they equal.
        limits = volumes.astype(self.values.dtype)
        return np.asarray(count_at_or_below(self.values, limits) / self.values.shape[1])

    def crps(self, observed: Floats) -> tuple[Floats, Floats]:
        """Return each row's CRPS, and its fair CRPS."""
        return crps(self.values, observed, is_even=self.is_even)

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

    @cached_property
    def values(self) -> Floats:
        return np.sort(self.stated, axis=-1)

    @property
    def rank_edges(self) -> Floats:
        return np.concatenate([[0], self.levels, [1]])

    def stated_quantiles(self) -> Floats:
        return self.stated

    def quantiles(self, levels: Floats) -> Floats:
        """Return the (row, level) quantiles, with NaN at a level that is not stated."""
        matches = levels[:, None] == self.levels
        return np.where(matches.any(axis=1), self.stated[:, matches.argmax(axis=1)], np.nan)

    def crps(self, observed: Floats) -> tuple[Floats, Floats]:
        """Return the CRPS, in which the quantiles count as members. They have no fair CRPS."""
        blank = np.full(len(observed), np.nan)
        return crps(self.values, observed)[0] if spans_median(self.levels) else blank, blank

    def probability_below(self, volumes: Floats) -> Floats:
        """Return the probability of each of the (row, k) `volumes` or less.

        The normal score is linear in the volume between two quantiles, and is extrapolated beyond
        the outer ones. So the quantiles of a normal distribution give that distribution back.
        """
        from scipy.special import ndtr, ndtri

        values, scores = self.values, ndtri(self.levels)
        if not spans_median(self.levels):
            return np.full(volumes.shape, np.nan)
        if len(scores) == 1:
            return (values <= volumes).astype(np.float64)
        upper = count_at_or_below(values, volumes).clip(1, len(scores) - 1)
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


def spans_median(levels: Floats) -> bool:
    """Tell whether quantiles at these rising levels describe a distribution, and not one tail."""
    return bool(levels[0] <= 0.5 <= levels[-1])


def split_by_gaps(
    values: Floats, levels: Floats | None, *, is_even: bool = False
) -> Iterator[tuple[Integers, Distributions]]:
    """Split (row, member or level) values into sets with no gaps, and yield each with its rows.

    `levels` is None for members, and `is_even` says that those are evenly spaced quantiles. Rows
    with no value at all are left out.
    """
    if levels is None:
        members = np.sort(values, axis=-1)
        counts = _count_known(members)
        for count in np.unique(counts[counts > 0]):
            rows = np.flatnonzero(counts == count)
            kept = members if len(rows) == len(members) else members[rows]
            yield rows, Ensembles(kept[:, :count], is_even)
        return
    patterns, pattern = np.unique(values == values, axis=0, return_inverse=True)
    for number, is_stated in enumerate(patterns):
        if is_stated.any():
            rows = np.flatnonzero(pattern.ravel() == number)
            yield rows, Quantiles(values[rows][:, is_stated], levels[is_stated])


def _count_known(values: Floats) -> Integers:
    """Count the numbers along a sorted last axis. NaNs sort last, so few rows need a look."""
    has_gaps = np.isnan(values[..., -1])
    counts = np.full(has_gaps.shape, values.shape[-1])
    counts[has_gaps] -= np.count_nonzero(np.isnan(values[has_gaps]), axis=-1)
    return counts


def count_at_or_below(values: Floats, limits: Floats) -> Integers:
    """Count the sorted (row, member) values at or below each of the (row, k) `limits`.

    All of the binary searches take their steps together. NaN is never at or below anything.
    """
    flat, length = values.ravel(), values.shape[1]
    start = length * np.arange(len(values))[:, None]
    position = np.repeat(start, limits.shape[1], axis=1)
    while half := length // 2:
        position += half * (flat[half:].take(position) <= limits)
        length -= half
    return np.asarray(position - start + (flat.take(position) <= limits))


def sorted_quantiles(values: Floats, levels: ArrayLike, *, is_even: bool = False) -> Floats:
    """Interpolate (..., level) quantiles linearly along a sorted last axis, ignoring NaNs.

    Of m values, rank i lies at the level i / (m - 1), or at (i + 1/2) / m if `is_even`.
    """
    last = np.maximum(_count_known(values) - 1, 0)[..., None]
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
    error, level = np.asarray(observed)[..., None] - np.asarray(quantiles), np.asarray(levels)
    return np.asarray(2 * np.maximum(level * error, (level - 1) * error))


def crps(members: Floats, observed: Floats, *, is_even: bool = False) -> tuple[Floats, Floats]:
    """Return the CRPS and the fair CRPS of each row of sorted (row, member) values, ignoring NaNs.

    Of m sorted members, ΣΣ|xᵢ − xⱼ| / 2 is Σ(2i + 1 − m) xᵢ, with i from 0. The fair CRPS needs two
    members. It takes off what sampling adds, which is nothing if they are evenly spaced quantiles.
    """
    rows, width = members.shape
    counts, weights = _count_known(members), 2.0 * np.arange(width) + 1 - width
    error, spread = np.empty((2, rows))
    step = max(1, VALUES_IN_CACHE // width)
    for first in range(0, rows, step):
        part = slice(first, first + step)
        errors = members[part].astype(np.float64)
        errors -= observed[part, None]  # which leaves the spread as it is
        shift = 0.0
        if (gaps := width - counts[part]).any():
            errors[np.isnan(members[part])] = 0
            shift = gaps * errors.sum(axis=1)  # since the weights are those of a full row
        spread[part] = np.einsum("rm,m->r", errors, weights) + shift
        error[part] = np.einsum("rm->r", np.abs(errors, out=errors))
    plain = divide_or_nan(error - divide_or_nan(spread, counts), counts)
    if is_even:
        return plain, np.where(counts > 1, plain, np.nan)
    return plain, divide_or_nan(error - divide_or_nan(spread, counts - 1), counts)
