"""A hidden Markov model with normal or gamma states: its forecasts and simulations."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gpuens.backends.base import Array, Backend, Floats, Integers
from gpuens.backends.random import key_for, philox, uniform
from gpuens.backends.select import choose_backend
from gpuens.errors import InputError, suggestion
from gpuens.simulation.arguments import as_numbers, check_size, check_whole

QUANTILE_STEPS = 2048
# Levels that crowd towards both tails, where a quantile function bends most.
LEVELS = np.clip(np.sin(np.linspace(0, np.pi / 2, QUANTILE_STEPS + 1)) ** 2, 1e-7, 1 - 1e-7)


Family = Literal["normal", "gamma"]

FAMILIES = ("normal", "gamma")
NEWTON_STEPS = 4


@dataclass(frozen=True)
class HiddenMarkovModel:
    """States are in order of their means. Leading axes are those of a batch of series."""

    family: str
    means: Floats  # (..., state)
    deviations: Floats  # (..., state)
    transition: Floats  # (..., from, to)
    initial: Floats  # (..., state)
    log_likelihood: Any
    aic: Any
    bic: Any
    filtered: Floats  # (..., year, state): each state's chance, given the years up to that one
    series: Floats = field(repr=False)

    def __getitem__(self, index: Any) -> "HiddenMarkovModel":
        """Some of the batch."""
        parts = {name: value[index] for name, value in vars(self).items() if name != "family"}
        return HiddenMarkovModel(self.family, **parts)

    @property
    def stationary(self) -> Floats:
        """Each state's share of the long run."""
        system = np.eye(self.means.shape[-1]) - self.transition.swapaxes(-1, -2) + 1
        return np.asarray(np.linalg.solve(system, np.ones((*self.means.shape, 1)))[..., 0])

    def viterbi(self) -> Integers:
        """The likeliest path of states, (..., year)."""
        terms = log_density_terms(self.family, self.means, self.deviations)[..., None, :]
        values = self.series[..., None]
        density = np.nan_to_num(
            terms[0] + terms[1] * values + terms[2] * sufficient_statistic(self.family, values)
        )
        best, moves, origins = (
            np.log(self.initial) + density[..., 0, :],
            np.log(self.transition),
            [],
        )
        for year in range(1, self.series.shape[-1]):
            paths = best[..., None] + moves
            origins.append(paths.argmax(axis=-2))
            best = paths.max(axis=-2) + density[..., year, :]
        path = [best.argmax(axis=-1)[..., None]]
        for origin in reversed(origins):
            path.append(np.take_along_axis(origin, path[-1], axis=-1))
        return np.concatenate(path[::-1], axis=-1)

    def forecast(self, years: int = 1, *, modified: bool = False) -> Floats:
        """Each state's chance in each of the years after the series, (..., year, state).

        `modified` is Bracken's: the last year was in the state whose mean is nearest to it.
        """
        check_whole("forecast", "years", years, 1)
        chances = [self._last_state(modified)]
        for _ in range(years):
            chances.append(np.einsum("...i,...ij->...j", chances[-1], self.transition))
        return np.stack(chances[1:], axis=-2)

    def chance_below(self, value: ArrayLike, years: int = 1, *, modified: bool = False) -> Floats:
        """The forecast distribution at `value`, which broadcasts with the batch: (..., year)."""
        value = as_numbers("chance_below", "value", value)[..., None]
        by_state = state_cdf(self.family, self.means, self.deviations, value)
        return np.asarray(
            (self.forecast(years, modified=modified) * by_state[..., None, :]).sum(-1)
        )

    def simulate(
        self,
        years: int,
        traces: int = 1000,
        *,
        start: str = "stationary",
        seed: int = 0,
        backend: str = "auto",
    ) -> Floats:
        """(..., trace, year). They `start` "stationary", or go on as a "forecast" or "modified"."""
        for name, number, least in (("years", years, 1), ("traces", traces, 1), ("seed", seed, 0)):
            check_whole("simulate", name, number, least)
        if start not in (starts := ("stationary", "forecast", "modified")):
            raise InputError(f"simulate: no start '{start}'. {suggestion(str(start), starts)}")
        check_size("simulate", 4 * years * traces * self.means[..., 0].size)
        first = (
            self.stationary
            if start == "stationary"
            else self.forecast(modified=start == "modified")[..., 0, :]
        )
        device, key = choose_backend(backend), list(key_for(seed, "hidden Markov"))
        words = philox([np.arange(traces), np.arange(years)[:, None], 0, 0], key)
        chances = [device.to_device(uniform(word)) for word in words[:2]]
        simulated = np.empty((*self.means.shape[:-1], traces, years))
        for index in np.ndindex(*self.means.shape[:-1]):
            paths = draw_paths(
                device, self[index], device.to_device(first[index][:, None]), *chances
            )
            simulated[index] = device.to_host(paths).T
        return simulated

    def _last_state(self, modified: bool) -> Floats:
        last, filtered = self.series[..., -1:], self.filtered[..., -1, :]
        nearest = np.eye(self.means.shape[-1])[
            np.abs(self.means - np.nan_to_num(last)).argmin(axis=-1)
        ]
        return np.where(modified & ~np.isnan(last), nearest, filtered)


def draw_paths(
    backend: Backend, model: HiddenMarkovModel, first: Array, of_state: Array, of_value: Array
) -> Array:
    """One model's values (year, trace), from uniform numbers of that shape.

    `first` (state, trace) has the chances of the first year's states.
    """
    xp, upload = backend.xp, backend.to_device
    table = state_quantile(model.family, model.means[:, None], model.deviations[:, None], LEVELS)
    table, onward = upload(table.ravel()), upload(model.transition.cumsum(axis=1).T.copy())
    bounds, states = xp.cumulative_sum(first, axis=0), []
    for chance in xp.unstack(of_state):
        states.append(xp.count_nonzero(bounds[:-1, :] < chance, axis=0))
        bounds = xp.take(onward, states[-1], axis=1)
    place = xp.reshape(xp.asin(xp.sqrt(of_value)) * (2 * QUANTILE_STEPS / np.pi), (-1,))
    step = xp.minimum(xp.floor(place), float(QUANTILE_STEPS - 1))
    below = xp.concat(states) * len(LEVELS) + xp.astype(step, xp.int64)
    low, high = xp.take(table, below), xp.take(table, below + 1)
    return xp.reshape(low + (place - step) * (high - low), of_value.shape)


def sufficient_statistic(family: str, values: Floats) -> Floats:
    """What, beside the values themselves, a fit needs of them."""
    return np.log(values) if family == "gamma" else values * values


def log_density_terms(family: str, mean: Floats, deviation: Floats) -> Floats:
    """The log density is [0] + [1] × value + [2] × its `sufficient_statistic`."""
    rate = mean / deviation**2
    if family == "normal":
        constant = -0.5 * (mean * rate + np.log(2 * np.pi * deviation**2))
        return np.stack([constant, rate, -0.5 / deviation**2])
    shape = mean * rate
    return np.stack([shape * np.log(rate) - special.gammaln(shape), -rate, shape - 1])


def maximum_likelihood_std(family: str, mean: Floats, mean_statistic: Floats) -> Floats:
    if family == "normal":
        return np.sqrt(np.maximum(mean_statistic - mean * mean, 0))
    gap = np.maximum(np.log(mean) - mean_statistic, 1e-9)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)  # Minka's first guess
    for _ in range(NEWTON_STEPS):
        slope = np.minimum(1 / shape - special.polygamma(1, shape), -1e-300)
        shape = shape - (shape < 1e5) * (np.log(shape) - special.digamma(shape) - gap) / slope
    return np.asarray(mean / np.sqrt(shape))


def state_quantile(family: str, mean: Floats, deviation: Floats, level: Floats) -> Floats:
    if family == "normal":
        return np.asarray(mean + deviation * special.ndtri(level))
    return np.asarray(special.gammaincinv((mean / deviation) ** 2, level) * deviation**2 / mean)


def state_cdf(family: str, mean: Floats, deviation: Floats, value: Floats) -> Floats:
    if family == "normal":
        return np.asarray(special.ndtr((value - mean) / deviation))
    scaled = np.maximum(value, 0) * mean / deviation**2
    return np.asarray(special.gammainc((mean / deviation) ** 2, scaled))
