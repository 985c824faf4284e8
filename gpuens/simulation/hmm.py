"""A hidden Markov model with normal or gamma states: its forecasts and simulations."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Array, Backend, Floats, Integers
from gpuens.backends.random import key_for, philox, uniform
from gpuens.backends.select import choose_backend
from gpuens.errors import InputError, suggestion
from gpuens.simulation.arguments import as_numbers, check_size, check_whole

Family = Literal["normal", "gamma"]

FAMILIES = ("normal", "gamma")
STARTS = ("stationary", "forecast", "modified")
NEWTON_STEPS = 4
QUANTILE_STEPS = 2048
# Levels that crowd towards both tails, where a quantile function bends most.
LEVELS = np.clip(np.sin(np.linspace(0, np.pi / 2, QUANTILE_STEPS + 1)) ** 2, 1e-7, 1 - 1e-7)


@dataclass(frozen=True)
class HiddenMarkovModel:
    """A hidden Markov model of yearly values, as `fit_hmm` returns it.

    Each year is in one of a few unobserved states, such as dry and wet. The state follows a
    Markov chain, and the year's value is drawn from that state's distribution. States are in order
    of their means. The leading axes `...` are those of a batch of series, and are absent for a
    single series; `model[i]` selects from a batch.

    Attributes
    ----------
    family : {"normal", "gamma"}
        The distribution of the values within each state.
    means : numpy.ndarray, shape (..., state)
        Each state's mean, in the unit of the series.
    deviations : numpy.ndarray, shape (..., state)
        Each state's standard deviation. A gamma state has the shape (mean / deviation)² and the
        rate mean / deviation².
    transition : numpy.ndarray, shape (..., state, state)
        `transition[i, j]` is the probability that a year in state i is followed by one in state j.
    initial : numpy.ndarray, shape (..., state)
        The probabilities of the states in the series' first year.
    log_likelihood : float or numpy.ndarray, shape (...)
        The natural logarithm of the series' likelihood under the model.
    aic : float or numpy.ndarray, shape (...)
        Akaike's information criterion. Lower is better.
    bic : float or numpy.ndarray, shape (...)
        The Bayesian information criterion. Lower is better.
    filtered : numpy.ndarray, shape (..., year, state)
        Each state's probability in each year, given the values up to and including that year.
    series : numpy.ndarray, shape (..., year)
        The values that the model was fitted to.

    Examples
    --------
    >>> import gpuens
    >>> flows = [9, 10, 11, 10, 9, 11, 19, 20, 21, 20] * 4
    >>> model = gpuens.fit_hmm(flows, states=2)
    >>> model.means.round(1).tolist()
    [10.0, 20.0]
    >>> model.stationary.round(2).tolist()
    [0.55, 0.45]
    """

    family: str
    means: Floats
    deviations: Floats
    transition: Floats
    initial: Floats
    log_likelihood: Any
    aic: Any
    bic: Any
    filtered: Floats
    series: Floats = field(repr=False)

    def __getitem__(self, index: Any) -> HiddenMarkovModel:
        """Select models from a batch."""
        parts = {name: value[index] for name, value in vars(self).items() if name != "family"}
        return HiddenMarkovModel(self.family, **parts)

    @property
    def stationary(self) -> Floats:
        """Each state's long-run share of the years, (..., state): the p with p × transition = p."""
        system = np.eye(self.means.shape[-1]) - self.transition.swapaxes(-1, -2) + 1
        return np.asarray(np.linalg.solve(system, np.ones((*self.means.shape, 1)))[..., 0])

    def viterbi(self) -> Integers:
        """Find the most likely sequence of states for the fitted series, by Viterbi's algorithm.

        Returns
        -------
        numpy.ndarray of int, shape (..., year)
            Each year's state. 0 is the state with the lowest mean.

        Examples
        --------
        >>> import gpuens
        >>> flows = [9, 10, 11, 10, 9, 11, 19, 20, 21, 20] * 4
        >>> model = gpuens.fit_hmm(flows, states=2)
        >>> model.viterbi()[:10].tolist()
        [0, 0, 0, 0, 0, 0, 1, 1, 1, 1]
        """
        terms = log_density_terms(self.family, self.means, self.deviations)[..., None, :]
        values = self.series[..., None]
        log_density = np.nan_to_num(  # zero in a gap, which favours no state
            terms[0] + terms[1] * values + terms[2] * sufficient_statistic(self.family, values)
        )
        log_transition = np.log(self.transition)

        # Forwards: the log probability of the best path into each state, and where it came from.
        best, origins = np.log(self.initial) + log_density[..., 0, :], []
        for year in range(1, self.series.shape[-1]):
            paths = best[..., None] + log_transition
            origins.append(paths.argmax(axis=-2))
            best = paths.max(axis=-2) + log_density[..., year, :]

        # Backwards from the best last state.
        path = [best.argmax(axis=-1)[..., None]]
        for origin in reversed(origins):
            path.append(np.take_along_axis(origin, path[-1], axis=-1))
        return np.concatenate(path[::-1], axis=-1)

    def forecast(self, years: int = 1, *, modified: bool = False) -> Floats:
        """Forecast the probability of each state in the years after the series.

        Parameters
        ----------
        years : int, default 1
            How many years ahead to go; 1 or more.
        modified : bool, default False
            If true, use the modified forecast of Bracken (2011): take the last year to have been in
            the state whose mean is nearest to its value, in place of its filtered probabilities.

        Returns
        -------
        numpy.ndarray, shape (..., year, state)
            For h years ahead, the last year's probabilities times the h-th power of `transition`.

        Raises
        ------
        InputError
            If `years` is not a whole number, 1 or more.

        Examples
        --------
        >>> import gpuens
        >>> flows = [9, 10, 11, 10, 9, 11, 19, 20, 21, 20] * 4
        >>> model = gpuens.fit_hmm(flows, states=2)
        >>> model.forecast(2).round(2).tolist()
        [[0.2, 0.8], [0.33, 0.67]]
        """
        check_whole("forecast", "years", years, 1)
        probabilities = [self._last_state(modified)]
        for _ in range(years):
            probabilities.append(np.einsum("...i,...ij->...j", probabilities[-1], self.transition))
        return np.stack(probabilities[1:], axis=-2)

    def chance_below(self, value: ArrayLike, years: int = 1, *, modified: bool = False) -> Floats:
        """Forecast the probability that each year after the series is at or below a value.

        Parameters
        ----------
        value : float or array_like
            The threshold, in the unit of the series. An array broadcasts with the batch's axes.
        years : int, default 1
            How many years ahead to go; 1 or more.
        modified : bool, default False
            If true, use the modified forecast of Bracken (2011): take the last year to have been in
            the state whose mean is nearest to its value, in place of its filtered probabilities.

        Returns
        -------
        numpy.ndarray, shape (..., year)
            The states' distribution functions at `value`, weighted by their `forecast`
            probabilities.

        Raises
        ------
        InputError
            If `value` is infinite or not numeric, or `years` is not a whole number, 1 or more.

        Examples
        --------
        >>> import gpuens
        >>> flows = [9, 10, 11, 10, 9, 11, 19, 20, 21, 20] * 4
        >>> model = gpuens.fit_hmm(flows, states=2)
        >>> model.chance_below(15, years=2).round(2).tolist()
        [0.2, 0.33]
        """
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
        """Draw synthetic series from the model.

        Parameters
        ----------
        years : int
            The length of each series; 1 or more.
        traces : int, default 1000
            How many series to draw; 1 or more.
        start : {"stationary", "forecast", "modified"}, default "stationary"
            The state probabilities of the first year: the long-run ones, or those of `forecast` or
            its modified form, so that the traces go on from the end of the fitted series.
        seed : int, default 0
            The seed of the random numbers; 0 or more. The models of a batch share them.
        backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
            Where to compute. "auto" takes a GPU if there is one.

        Returns
        -------
        numpy.ndarray, shape (..., trace, year)
            Values in the unit of the series. The normal family can give negative ones.

        Raises
        ------
        InputError
            If an argument is outside its range, or the result would have over 125 million values.

        Examples
        --------
        >>> import gpuens
        >>> flows = [9, 10, 11, 10, 9, 11, 19, 20, 21, 20] * 4
        >>> model = gpuens.fit_hmm(flows, states=2)
        >>> model.simulate(30, traces=500).shape
        (500, 30)
        """
        check_whole("simulate", "years", years, 1)
        check_whole("simulate", "traces", traces, 1)
        check_whole("simulate", "seed", seed, 0)
        if start not in STARTS:
            raise InputError(f"simulate: no start '{start}'. {suggestion(str(start), STARTS)}")
        check_size("simulate", 4 * years * traces * self.means[..., 0].size)
        if start == "stationary":
            first_year = self.stationary
        else:
            first_year = self.forecast(modified=start == "modified")[..., 0, :]
        device, key = choose_backend(backend), list(key_for(seed, "hidden Markov"))
        words = philox([np.arange(traces), np.arange(years)[:, None], 0, 0], key)
        uniforms = [device.to_device(uniform(word)) for word in words[:2]]
        simulated = np.empty((*self.means.shape[:-1], traces, years))
        for index in np.ndindex(*self.means.shape[:-1]):
            probabilities = device.to_device(first_year[index][:, None])
            paths = draw_paths(device, self[index], probabilities, *uniforms)
            simulated[index] = device.to_host(paths).T
        return simulated

    def _last_state(self, modified: bool) -> Floats:
        """Return the last year's state probabilities. If it is a gap, `modified` has no effect."""
        last, filtered = self.series[..., -1:], self.filtered[..., -1, :]
        nearest = np.abs(self.means - np.nan_to_num(last)).argmin(axis=-1)
        certain = np.eye(self.means.shape[-1])[nearest]
        return np.where(modified & ~np.isnan(last), certain, filtered)


def draw_paths(
    backend: Backend,
    model: HiddenMarkovModel,
    first_year: Array,
    state_uniforms: Array,
    value_uniforms: Array,
) -> Array:
    """Draw one model's values on (year, trace), from two sets of uniform numbers of that shape.

    `first_year` (state, trace) has the probabilities of the first year's states.
    """
    xp, upload = backend.xp, backend.to_device
    cumulative_transition = upload(model.transition.cumsum(axis=1).T.copy())
    cumulative, states = xp.cumulative_sum(first_year, axis=0), []
    for uniforms in xp.unstack(state_uniforms):
        states.append(xp.count_nonzero(cumulative[:-1, :] < uniforms, axis=0))
        cumulative = xp.take(cumulative_transition, states[-1], axis=1)

    # Values are interpolated in a table of each state's quantiles at `LEVELS`, which any device
    # can do. The arcsine undoes those levels' spacing, to give a position in the table.
    table = state_quantile(model.family, model.means[:, None], model.deviations[:, None], LEVELS)
    table = upload(table.ravel())
    position = xp.reshape(xp.asin(xp.sqrt(value_uniforms)) * (2 * QUANTILE_STEPS / np.pi), (-1,))
    step = xp.minimum(xp.floor(position), float(QUANTILE_STEPS - 1))
    below = xp.concat(states) * len(LEVELS) + xp.astype(step, xp.int64)
    low, high = xp.take(table, below), xp.take(table, below + 1)
    return xp.reshape(low + (position - step) * (high - low), value_uniforms.shape)


def sufficient_statistic(family: str, values: Floats) -> Floats:
    """Return what a fit needs beside the values: their logs (gamma) or squares (normal)."""
    return np.log(values) if family == "gamma" else values * values


def log_density_terms(family: str, mean: Floats, std: Floats) -> Floats:
    """Return (a, b, c), stacked, such that log density(x) = a + b x + c sufficient_statistic(x)."""
    from scipy import special

    rate = mean / std**2
    if family == "normal":
        constant = -0.5 * (mean * rate + np.log(2 * np.pi * std**2))
        return np.stack([constant, rate, -0.5 / std**2])
    shape = mean * rate
    return np.stack([shape * np.log(rate) - special.gammaln(shape), -rate, shape - 1])


def maximum_likelihood_std(family: str, mean: Floats, mean_statistic: Floats) -> Floats:
    """Estimate a state's standard deviation from its means of x and of `sufficient_statistic`.

    The gamma shape k solves log(k) − digamma(k) = log(mean of x) − mean of log(x), by Newton steps.
    """
    from scipy import special

    if family == "normal":
        return np.sqrt(np.maximum(mean_statistic - mean * mean, 0))
    gap = np.maximum(np.log(mean) - mean_statistic, 1e-9)
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)  # Minka's first guess
    for _ in range(NEWTON_STEPS):
        slope = np.minimum(1 / shape - special.polygamma(1, shape), -1e-300)
        shape = shape - (shape < 1e5) * (np.log(shape) - special.digamma(shape) - gap) / slope
    return np.asarray(mean / np.sqrt(shape))


def state_quantile(family: str, mean: Floats, std: Floats, level: Floats) -> Floats:
    """Return a state's quantile at a probability `level`."""
    from scipy import special

    if family == "normal":
        return np.asarray(mean + std * special.ndtri(level))
    return np.asarray(special.gammaincinv((mean / std) ** 2, level) * std**2 / mean)


def state_cdf(family: str, mean: Floats, std: Floats, value: Floats) -> Floats:
    """Return a state's probability of being at or below `value`."""
    from scipy import special

    if family == "normal":
        return np.asarray(special.ndtr((value - mean) / std))
    scaled = np.maximum(value, 0) * mean / std**2
    return np.asarray(special.gammainc((mean / std) ** 2, scaled))
