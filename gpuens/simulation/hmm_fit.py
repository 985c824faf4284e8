"""`gpuens.fit_hmm`: expectation-maximization from several starts, for a batch of series."""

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
MIN_STD = 1e-3  # of the series' own
# A state that sits on a few years with nearly one value has a high likelihood, and means nothing.
MIN_YEARS_IN_A_STATE = 3
NARROW, MIN_YEARS_IN_A_NARROW_STATE = 0.1, 10


MIN_DENSITY = 1e-100  # beside the likeliest state's


@dataclass
class _Fits:
    """The last axis runs over series and their starts."""

    means: Floats  # (state, fit)
    deviations: Floats
    initial: Floats
    transition: Floats  # (from, to, fit)


def fit_hmm(
    series: ArrayLike,
    *,
    states: int,
    family: Family = "normal",
    starts: int = 8,
    seed: int = 0,
    backend: str = "auto",
) -> HiddenMarkovModel:
    """Fit a hidden Markov model to `series` (..., year) by maximum likelihood.

    NaN is a gap, so folds are a batch of series with their held-out years blanked. The best of
    several `starts` is kept. AIC and BIC count the initial chances among the parameters.
    """
    if family not in FAMILIES:
        raise InputError(f"fit_hmm: no family '{family}'. {suggestion(str(family), FAMILIES)}")
    for name, number, least in (("states", states, 1), ("starts", starts, 1), ("seed", seed, 0)):
        check_whole("fit_hmm", name, number, least)
    series = np.atleast_1d(as_numbers("fit_hmm", "series", series))
    _check_series(series, states, family)
    check_size("fit_hmm", 10 * series.size * starts * states**2)
    flat = series.reshape(-1, series.shape[-1])
    # On a unit scale, so that squares of large volumes lose no digits.
    scale = np.nanstd(flat, axis=1, keepdims=True)
    centre = np.nanmean(flat, axis=1, keepdims=True) * (family == "normal")
    values = np.repeat((flat - centre) / scale, starts, axis=0)
    fits = _first_guesses(values, states, starts, seed)
    likelihood, years_in_state, filtered = _run_em(choose_backend(backend), values, fits, family)

    needed = np.where(fits.deviations < NARROW, MIN_YEARS_IN_A_NARROW_STATE, MIN_YEARS_IN_A_STATE)
    merit = likelihood.round(4) - 1e9 * (years_in_state < needed).any(axis=0)
    best = merit.reshape(-1, starts).argmax(axis=1) + starts * np.arange(len(flat))
    order, fit = np.argsort(fits.means[:, best].T, axis=1), best[:, None]
    count = (~np.isnan(flat)).sum(axis=1)
    likelihood, parameters = (
        likelihood[best] - count * np.log(scale[:, 0]),
        states**2 + 2 * states - 1,
    )
    results = {
        "means": fits.means[order, fit] * scale + centre,
        "deviations": fits.deviations[order, fit] * scale,
        "transition": fits.transition[order[:, :, None], order[:, None], fit[..., None]],
        "initial": fits.initial[order, fit],
        "log_likelihood": likelihood,
        "aic": 2 * parameters - 2 * likelihood,
        "bic": np.log(count) * parameters - 2 * likelihood,
        "filtered": filtered[order, fit].swapaxes(1, 2),
        "series": flat,
    }
    batch = series.shape[:-1]
    return HiddenMarkovModel(
        family, **{k: v.reshape(batch + v.shape[1:])[()] for k, v in results.items()}
    )


def _check_series(series: Floats, states: int, family: str) -> None:
    least = MIN_YEARS_IN_A_STATE * states
    if not series.size or (~np.isnan(series)).sum(axis=-1).min() < least:
        raise InputError(f"fit_hmm: {states} states need at least {least} years in each series.")
    if (np.nanmax(series, axis=-1) == np.nanmin(series, axis=-1)).any():
        raise InputError("fit_hmm: a series never varies.")
    if family == "gamma" and (series <= 0).any():
        place = np.argwhere(series <= 0)[0]
        raise InputError(
            f"fit_hmm: series{place.tolist()} is {series[tuple(place)]:g}, and the gamma family "
            "needs values above zero. Use the normal family."
        )


def _first_guesses(values: Floats, states: int, starts: int, seed: int) -> _Fits:
    """Means at even quantiles and then at random ones; persistent states and fleeting ones."""
    start, state = np.arange(len(values)) % starts, np.arange(states)[:, None]
    chance = uniform(philox([start, state, 0, 0], list(key_for(seed, "starts")))[0])
    level = np.where(
        start < 2,
        (state + 0.5) / states,
        np.where(start % 4 < 2, chance, (state + chance) / states),
    )
    rank = (level * (~np.isnan(values)).sum(axis=1)).astype(int)
    means = np.sort(values, axis=1)[np.arange(len(values)), rank] + 1e-3 * state
    staying = np.where(start % 2, 0.3, 0.9)
    transition = np.eye(states)[..., None] * staying + (1 - staying) / states
    deviations = np.broadcast_to(np.where(start % 2, 1 / states, 0.9), means.shape).copy()
    return _Fits(means, deviations, np.full(means.shape, 1 / states), transition)


def _run_em(
    backend: Backend, values: Floats, fits: _Fits, family: str
) -> tuple[Floats, Floats, Floats]:
    """Improves `fits` in place. Each stops by itself, so none depends on the rest of the batch."""
    xp, upload, download = backend.xp, backend.to_device, backend.to_host
    # Zero in a gap, where every state is then as likely as any other.
    data = np.nan_to_num([values * 0 + 1, values, hmm.sufficient_statistic(family, values)])
    data, likelihood = upload(data), np.full(len(values), -np.inf)
    years_in_state, filtered = (
        np.zeros(fits.means.shape),
        np.zeros((*fits.means.shape, values.shape[1])),
    )
    active = np.arange(len(values))
    for iteration in range(MAX_ITERATIONS):
        own = xp.take(data, upload(active), axis=1)[:, None, ...]
        terms = hmm.log_density_terms(family, fits.means[:, active], fits.deviations[:, active])
        log_density = xp.sum(upload(terms)[..., None] * own, axis=0)
        found = expectations(
            backend,
            log_density,
            upload(fits.initial[:, active]),
            upload(fits.transition[..., active]),
        )
        weight, total, statistic = download(backend.ordered_sum(own * found.smoothed))
        now = download(found.log_likelihood)
        goes_on = (now - likelihood[active] > TOLERANCE) & (iteration < MAX_ITERATIONS - 1)
        likelihood[active], years_in_state[:, active] = now, weight
        if not goes_on.all():
            filtered[:, active[~goes_on]] = download(found.filtered)[:, ~goes_on]
        if not len(active := active[goes_on]):
            break
        weight = np.maximum(weight, 1e-300)
        means = fits.means[:, active] = (total / weight)[:, goes_on]
        deviations = hmm.maximum_likelihood_std(family, means, (statistic / weight)[:, goes_on])
        fits.deviations[:, active] = np.maximum(deviations, MIN_STD)
        initial = download(found.smoothed[..., 0])[:, goes_on] + MIN_PROBABILITY
        moves = download(found.moves)[..., goes_on] + MIN_PROBABILITY
        fits.initial[:, active] = initial / initial.sum(axis=0)
        fits.transition[..., active] = moves / moves.sum(axis=1, keepdims=True)
    return likelihood, years_in_state, filtered


@dataclass(frozen=True)
class Expectations:
    log_likelihood: Array  # (series,)
    filtered: Array  # (state, series, year): given the years up to each
    smoothed: Array  # (state, series, year): given all years
    moves: Array  # (from, to, series): how many are expected


def _sweep(backend: Backend, steps: Array) -> tuple[Array, Array]:
    """A uniform row vector times each running product of `steps` (from, to, series, year).

    Returns the vectors scaled to sum to 1, and each step's scale. Years go in √n runs of √n: the
    runs' products, then across runs, then within them, so 1,200 years take 105 array steps.
    """
    xp, (states, _, series, years) = backend.xp, steps.shape
    length = math.isqrt(years - 1) + 1
    runs = math.ceil(years / length)
    idle = np.broadcast_to(
        np.eye(states)[..., None, None], (states, states, series, runs * length - years)
    )
    padded = xp.concat([steps, backend.to_device(np.ascontiguousarray(idle))], axis=-1)
    by_place = xp.permute_dims(
        xp.reshape(padded, (states, states, series, runs, length)), (4, 0, 1, 2, 3)
    )
    in_run = xp.unstack(xp.reshape(xp.reshape(by_place, (-1,)), by_place.shape))

    def advanced(vector: Array, step: Array) -> tuple[Array, Array]:
        vector = xp.sum(vector[:, None, ...] * step, axis=0)
        scale = xp.sum(vector, axis=0)
        return vector / scale, scale

    product = in_run[0]
    for step in in_run[1:]:
        product = xp.sum(product[:, :, None, ...] * step, axis=1)
        product = product / xp.max(product, axis=(0, 1))
    entering = [xp.ones_like(product[0, :, :, 0]) / states]
    for run in range(runs - 1):
        entering.append(advanced(entering[-1], product[..., run])[0])
    vector, vectors, scales = xp.stack(entering, axis=-1), [], []
    for step in in_run:
        vector, scale = advanced(vector, step)
        vectors.append(vector)
        scales.append(scale)

    def by_year(parts: list[Any]) -> Array:
        return xp.reshape(xp.stack(parts, axis=-1), (*parts[0].shape[:-1], -1))[..., :years]

    return by_year(vectors), by_year(scales)


def expectations(
    backend: Backend, log_density: Array, initial: Array, transition: Array
) -> Expectations:
    """From (state, series, year), (state, series) and (from, to, series)."""
    xp = backend.xp
    peak = xp.max(log_density, axis=0)
    density = xp.maximum(xp.exp(log_density - peak), MIN_DENSITY)
    first = xp.broadcast_to(initial * density[..., 0], transition.shape)[..., None]
    steps = xp.concat([first, transition[..., None] * density[..., 1:]], axis=-1)
    filtered, scale = _sweep(backend, steps)
    backward = _sweep(backend, xp.flip(xp.permute_dims(steps, (1, 0, 2, 3)), axis=-1))[0]
    to_come = xp.concat(
        [xp.flip(backward, axis=-1)[..., 1:], xp.ones_like(backward[..., :1])], axis=-1
    )
    smoothed = filtered * to_come
    moves = filtered[:, None, :, :-1] * steps[..., 1:] * to_come[..., 1:]
    return Expectations(
        backend.ordered_sum(xp.log(scale) + peak),
        filtered,
        smoothed / xp.sum(smoothed, axis=0),
        backend.ordered_sum(moves / xp.sum(xp.sum(moves, axis=0), axis=0)),
    )
