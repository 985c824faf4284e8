"""`gpuens.fit_hmm`: expectation-maximization from several starts, for a batch of series."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Array, Backend, Floats
from gpuens.backends.random import key_for, philox, uniform
from gpuens.backends.select import choose_backend
from gpuens.errors import InputError, suggestion
from gpuens.simulation import hmm
from gpuens.simulation.arguments import as_numbers, check_size, check_whole
from gpuens.simulation.hmm import FAMILIES, Family, HiddenMarkovModel

MAX_ITERATIONS = 1000
TOLERANCE = 1e-6  # of the log-likelihood's gain in an iteration
MIN_PROBABILITY = 1e-12
MIN_DENSITY = 1e-100  # as a share of the likeliest state's
MIN_STD = 1e-3  # as a share of the series' own
# A state that sits on a few years with nearly one value has a high likelihood, and means nothing.
MIN_YEARS_IN_A_STATE = 3
MIN_YEARS_IN_A_NARROW_STATE = 10
NARROW_STD = 0.1  # as a share of the series' own


def fit_hmm(
    series: ArrayLike,
    *,
    states: int,
    family: Family = "normal",
    starts: int = 8,
    seed: int = 0,
    backend: str = "auto",
) -> HiddenMarkovModel:
    """Fit a hidden Markov model to a series of yearly values, by maximum likelihood.

    Parameters
    ----------
    series : array_like, shape (..., year)
        The values of consecutive years. Leading axes make a batch, whose series are fitted
        independently. NaN is a gap, so the folds of a cross-validation are a batch of series with
        their held-out years blanked.
    states : int
        The number of hidden states; 1 or more. Each series needs 3 years for each state.
    family : {"normal", "gamma"}, default "normal"
        The distribution of the values within a state. "gamma" needs values above zero.
    starts : int, default 8
        How many first guesses to fit from; 1 or more. The best fit is kept.
    seed : int, default 0
        The seed of the first guesses; 0 or more.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where to compute. "auto" takes a GPU if there is one.

    Returns
    -------
    HiddenMarkovModel
        The fitted model, or batch of models, with its states in order of their means.

    Raises
    ------
    InputError
        If an argument is outside its range, the batch is too large, or a series is too short,
        never varies, has an infinite value, or is not above zero under the gamma family.

    Notes
    -----
    Expectation-maximization runs from each start until the log-likelihood L gains no more than
    1e-6, or for 1,000 iterations. A state that covers a few nearly equal years has a high
    likelihood but no meaning. So a fit is kept only as a last resort if one of its states has under
    3 expected years, or has under 10 and a standard deviation below a tenth of the series'.

    With m states and n years that have a value, the model has k = m² + 2m − 1 parameters, the
    initial probabilities among them, and

        AIC = 2k − 2L
        BIC = k ln(n) − 2L

    References
    ----------
    Bracken (2011), Seasonal to Inter-Annual Streamflow Simulation and Forecasting on the Upper
    Colorado River Basin and Implications for Water Resources Management, M.S. thesis, University
    of Colorado.

    Examples
    --------
    Six dry years and four wet ones, four times over:

    >>> import gpuens
    >>> flows = [9, 10, 11, 10, 9, 11, 19, 20, 21, 20] * 4
    >>> model = gpuens.fit_hmm(flows, states=2)
    >>> model.means.round(1).tolist()
    [10.0, 20.0]
    >>> model.transition.round(2).tolist()
    [[0.83, 0.17], [0.2, 0.8]]
    >>> bool(model.bic < gpuens.fit_hmm(flows, states=1).bic)
    True
    """
    if family not in FAMILIES:
        raise InputError(f"fit_hmm: no family '{family}'. {suggestion(str(family), FAMILIES)}")
    check_whole("fit_hmm", "states", states, 1)
    check_whole("fit_hmm", "starts", starts, 1)
    check_whole("fit_hmm", "seed", seed, 0)
    series = np.atleast_1d(as_numbers("fit_hmm", "series", series))
    _check_series(series, states, family)
    check_size("fit_hmm", 10 * series.size * starts * states**2)

    flat = series.reshape(-1, series.shape[-1])
    # On a unit scale, so that squares of large volumes lose no digits.
    scale = np.nanstd(flat, axis=1, keepdims=True)
    centre = np.nanmean(flat, axis=1, keepdims=True) * (family == "normal")
    values = np.repeat((flat - centre) / scale, starts, axis=0)
    fits = _first_guesses(values, states, starts, seed)
    log_likelihood, years_in_state, filtered = _run_em(
        choose_backend(backend), values, fits, family
    )

    # Keep each series' best start, and put its states in order of their means.
    needed = np.where(
        fits.deviations < NARROW_STD, MIN_YEARS_IN_A_NARROW_STATE, MIN_YEARS_IN_A_STATE
    )
    is_degenerate = (years_in_state < needed).any(axis=0)
    merit = log_likelihood.round(4) - 1e9 * is_degenerate
    best = merit.reshape(-1, starts).argmax(axis=1) + starts * np.arange(len(flat))
    order, fit = np.argsort(fits.means[:, best].T, axis=1), best[:, None]

    count = (~np.isnan(flat)).sum(axis=1)
    log_likelihood = log_likelihood[best] - count * np.log(scale[:, 0])  # in the series' own unit
    parameters = states**2 + 2 * states - 1
    results = {
        "means": fits.means[order, fit] * scale + centre,
        "deviations": fits.deviations[order, fit] * scale,
        "transition": fits.transition[order[:, :, None], order[:, None], fit[..., None]],
        "initial": fits.initial[order, fit],
        "log_likelihood": log_likelihood,
        "aic": 2 * parameters - 2 * log_likelihood,
        "bic": np.log(count) * parameters - 2 * log_likelihood,
        "filtered": filtered[order, fit].swapaxes(1, 2),
        "series": flat,
    }
    batch = series.shape[:-1]
    return HiddenMarkovModel(
        family, **{k: v.reshape(batch + v.shape[1:])[()] for k, v in results.items()}
    )


@dataclass
class _Parameters:
    """The parameters of many fits. The last axis runs over the series and their starts."""

    means: Floats  # (state, fit)
    deviations: Floats
    initial: Floats
    transition: Floats  # (from, to, fit)


@dataclass(frozen=True)
class _Expectations:
    log_likelihood: Array  # (series,)
    filtered: Array  # (state, series, year): given the years up to each
    smoothed: Array  # (state, series, year): given all years
    transitions: Array  # (from, to, series): how many are expected


def _check_series(series: Floats, states: int, family: str) -> None:
    min_years = MIN_YEARS_IN_A_STATE * states
    if not series.size or (~np.isnan(series)).sum(axis=-1).min() < min_years:
        raise InputError(
            f"fit_hmm: {states} states need at least {min_years} years in each series."
        )
    if (np.nanmax(series, axis=-1) == np.nanmin(series, axis=-1)).any():
        raise InputError("fit_hmm: a series never varies.")
    if family == "gamma" and (series <= 0).any():
        index = np.argwhere(series <= 0)[0]
        raise InputError(
            f"fit_hmm: series{index.tolist()} is {series[tuple(index)]:g}, and the gamma family "
            "needs values above zero. Use the normal family."
        )


def _first_guesses(values: Floats, states: int, starts: int, seed: int) -> _Parameters:
    """Guess parameters for each row of `values` (fit, year), where a series has `starts` rows.

    The first two starts put the means at evenly spaced quantiles, and the others at random ones.
    Even starts have wide, persistent states, and odd ones narrow states that change often.
    """
    start, state = np.arange(len(values)) % starts, np.arange(states)[:, None]
    uniforms = uniform(philox([start, state, 0, 0], list(key_for(seed, "starts")))[0])
    level = np.where(
        start < 2,
        (state + 0.5) / states,
        np.where(start % 4 < 2, uniforms, (state + uniforms) / states),
    )
    rank = (level * (~np.isnan(values)).sum(axis=1)).astype(int)
    means = np.sort(values, axis=1)[np.arange(len(values)), rank] + 1e-3 * state
    staying = np.where(start % 2, 0.3, 0.9)
    transition = np.eye(states)[..., None] * staying + (1 - staying) / states
    deviations = np.broadcast_to(np.where(start % 2, 1 / states, 0.9), means.shape).copy()
    return _Parameters(means, deviations, np.full(means.shape, 1 / states), transition)


def _run_em(
    backend: Backend, values: Floats, fits: _Parameters, family: str
) -> tuple[Floats, Floats, Floats]:
    """Improve `fits` in place by expectation-maximization.

    Returns the log-likelihood (fit,), the expected years in each state (state, fit) and the
    filtered probabilities (state, fit, year). Each fit stops by itself, so that none depends on
    the rest of the batch.
    """
    xp, upload, download = backend.xp, backend.to_device, backend.to_host
    # 1, x and the sufficient statistic. All are zero in a gap, which then favours no state.
    statistics = upload(
        np.nan_to_num([values * 0 + 1, values, hmm.sufficient_statistic(family, values)])
    )
    log_likelihood = np.full(len(values), -np.inf)
    years_in_state = np.zeros(fits.means.shape)
    filtered = np.zeros((*fits.means.shape, values.shape[1]))
    active = np.arange(len(values))
    for iteration in range(MAX_ITERATIONS):
        # Expectation: each year's state probabilities, and the statistics' sums weighted by them.
        active_statistics = xp.take(statistics, upload(active), axis=1)[:, None, ...]
        terms = hmm.log_density_terms(family, fits.means[:, active], fits.deviations[:, active])
        log_density = xp.sum(upload(terms)[..., None] * active_statistics, axis=0)
        expected = _expectations(
            backend,
            log_density,
            upload(fits.initial[:, active]),
            upload(fits.transition[..., active]),
        )
        sums = backend.ordered_sum(active_statistics * expected.smoothed)
        weight, total, statistic = download(sums)

        # Retire the fits that have converged.
        latest = download(expected.log_likelihood)
        goes_on = (latest - log_likelihood[active] > TOLERANCE) & (iteration < MAX_ITERATIONS - 1)
        log_likelihood[active], years_in_state[:, active] = latest, weight
        if not goes_on.all():
            filtered[:, active[~goes_on]] = download(expected.filtered)[:, ~goes_on]
        active = active[goes_on]
        if not len(active):
            break

        # Maximization.
        weight = np.maximum(weight, 1e-300)
        means = fits.means[:, active] = (total / weight)[:, goes_on]
        deviations = hmm.maximum_likelihood_std(family, means, (statistic / weight)[:, goes_on])
        fits.deviations[:, active] = np.maximum(deviations, MIN_STD)
        initial = download(expected.smoothed[..., 0])[:, goes_on] + MIN_PROBABILITY
        transitions = download(expected.transitions)[..., goes_on] + MIN_PROBABILITY
        fits.initial[:, active] = initial / initial.sum(axis=0)
        fits.transition[..., active] = transitions / transitions.sum(axis=1, keepdims=True)
    return log_likelihood, years_in_state, filtered


def _expectations(
    backend: Backend, log_density: Array, initial: Array, transition: Array
) -> _Expectations:
    """Run the forward-backward algorithm.

    `log_density` is (state, series, year), `initial` (state, series) and `transition` (from, to,
    series). A year's step is the transition matrix times that year's densities; in the first year,
    every row is the initial probabilities times the densities.
    """
    xp = backend.xp
    peak = xp.max(log_density, axis=0)
    density = xp.maximum(xp.exp(log_density - peak), MIN_DENSITY)
    first = xp.broadcast_to(initial * density[..., 0], transition.shape)[..., None]
    steps = xp.concat([first, transition[..., None] * density[..., 1:]], axis=-1)
    filtered, scale = _sweep(backend, steps)
    backward = _sweep(backend, xp.flip(xp.permute_dims(steps, (1, 0, 2, 3)), axis=-1))[0]
    later_years = xp.concat(
        [xp.flip(backward, axis=-1)[..., 1:], xp.ones_like(backward[..., :1])], axis=-1
    )
    smoothed = filtered * later_years
    transitions = filtered[:, None, :, :-1] * steps[..., 1:] * later_years[..., 1:]
    return _Expectations(
        backend.ordered_sum(xp.log(scale) + peak),
        filtered,
        smoothed / xp.sum(smoothed, axis=0),
        backend.ordered_sum(transitions / xp.sum(xp.sum(transitions, axis=0), axis=0)),
    )


def _sweep(backend: Backend, steps: Array) -> tuple[Array, Array]:
    """Multiply a uniform row vector by each running product of `steps` (from, to, series, year).

    Returns the vectors (state, series, year), scaled to sum to 1, and each step's scale (series,
    year). A loop over n years would take n array operations. Here the years go in √n runs of √n,
    and three loops of √n do the same: 1,200 years take 105 steps.
    """
    xp, (states, _, series, years) = backend.xp, steps.shape
    length = math.isqrt(years - 1) + 1
    runs = math.ceil(years / length)
    identities = np.broadcast_to(
        np.eye(states)[..., None, None], (states, states, series, runs * length - years)
    )
    padded = xp.concat([steps, backend.to_device(np.ascontiguousarray(identities))], axis=-1)
    by_position = xp.permute_dims(
        xp.reshape(padded, (states, states, series, runs, length)), (4, 0, 1, 2, 3)
    )
    # Flattening copies the array, so that each step below is contiguous.
    in_run = xp.unstack(xp.reshape(xp.reshape(by_position, (-1,)), by_position.shape))

    def advance(vector: Array, step: Array) -> tuple[Array, Array]:
        vector = xp.sum(vector[:, None, ...] * step, axis=0)
        scale = xp.sum(vector, axis=0)
        return vector / scale, scale

    # 1. The product of each run's steps, for all runs at once.
    product = in_run[0]
    for step in in_run[1:]:
        product = xp.sum(product[:, :, None, ...] * step, axis=1)
        product = product / xp.max(product, axis=(0, 1))
    # 2. The vector that enters each run.
    entering = [xp.ones_like(product[0, :, :, 0]) / states]
    for run in range(runs - 1):
        entering.append(advance(entering[-1], product[..., run])[0])
    # 3. The vector after each year, for all runs at once.
    vector, vectors, scales = xp.stack(entering, axis=-1), [], []
    for step in in_run:
        vector, scale = advance(vector, step)
        vectors.append(vector)
        scales.append(scale)

    def by_year(parts: list[Any]) -> Array:
        return xp.reshape(xp.stack(parts, axis=-1), (*parts[0].shape[:-1], -1))[..., :years]

    return by_year(vectors), by_year(scales)
