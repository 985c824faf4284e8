"""Predictors that are made of earlier years' outcomes, and what each fold must withhold of them.

A column of last year's volume holds 2003's outcome in 2004's row, so a fold that holds out 2003
would train on it. The column may be in any unit, or be an anomaly, a logarithm, a rank or a rounded
figure. All of those put the years in the outcome's order, and so order is what is compared.

Each fold decides for itself, from the rows that its held-out outcomes cannot have reached. It
counts pairs of years, and whole numbers add exactly in any batch.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuens.backends.base import Booleans, Float32s, Floats, Integers
from gpuens.data.quality.codes import codes_in_folds, is_suspect_code
from gpuens.errors import format_count
from gpuens.predictors.folds import Folds
from gpuens.predictors.inputs import Inputs

MAX_LAG, MAX_SHORT_MEAN, MAX_MEAN = 10, 5, 30  # years
# Agreement is Goodman and Kruskal's gamma: pairs of years in the same order less those in the
# opposite order, over both. Ties, which rounding makes, do not count. 0.8 is about r = 0.95.
MIN_AGREEMENT_OF_LAG, MIN_AGREEMENT_OF_OTHERS = 0.8, 0.9
# The standard deviations by which it must exceed chance. Any good predictor's changes are somewhat
# like those of a long mean, since both hold last year's outcome.
MIN_DEVIATE_OF_VALUES, MIN_DEVIATE_OF_CHANGES = 3.0, 3.6
# Successive years are compared first, since that is cheap and rules out nearly every pattern.
AGREEMENT_SLACK, DEVIATE_SLACK = 0.15, 0.8  # by which they may fall short
SAME_VALUE = 2e-3  # a relative difference
PAIRS_AT_ONCE = 1 << 21
ISSUES_REPORTED = 12

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pattern:
    """A way to make a predictor of earlier outcomes, and how to recognize it.

    It is there if the predictor's `form` is in the order of the outcomes at the `added` lags, less
    the one at `subtracted`. Its value in a year then holds the outcomes at lags `first` to `last`.
    """

    words: str
    form: str  # see `_in_form`
    added: tuple[int, ...]
    subtracted: tuple[int, ...]
    first: int
    last: int | None  # None for all earlier years

    @property
    def min_agreement(self) -> float:
        return MIN_AGREEMENT_OF_LAG if self.first == self.last else MIN_AGREEMENT_OF_OTHERS


def _patterns() -> Iterator[Pattern]:
    for lag in range(1, MAX_LAG + 1):
        words = "last year's outcome" if lag == 1 else f"the outcome of {lag} years before"
        yield Pattern(words, "value", (lag,), (), lag, lag)
    yield Pattern("the last change in the outcome", "value", (1,), (2,), 1, 2)
    for n in range(2, MAX_MEAN + 1):
        words = f"the mean of the last {n} outcomes"
        if n <= MAX_SHORT_MEAN:
            yield Pattern(words, "value", tuple(range(1, n + 1)), (), 1, n)
        else:  # A held-out year reaches most rows of a long mean, but only two of its changes.
            yield Pattern(words, "change", (1,), (n + 1,), 1, n)
    yield Pattern("the mean of all earlier outcomes", "change in total", (1,), (), 1, None)


PATTERNS = tuple(_patterns())


def withheld_values(inputs: Inputs, folds: Folds, values: Floats) -> Booleans:
    """Flag what each fold must not use of the direct predictors (site, issue, predictor, year).

    That is a training year's value that holds a held-out outcome, an extreme value that holds an
    outcome which the fold found wrong, and a value such as 999 that the training years show to be
    a missing-value code. The result is (case, predictor, year), with no cases if there is nothing
    to flag. Only what the user supplies is looked at.
    """
    sites, issues, predictors, years = values.shape
    nothing = np.empty((0, predictors, years), dtype=bool)
    if not (supplied := _supplied(inputs)):
        return nothing
    series = values[:, :, supplied].reshape(sites, -1, years)
    is_suspect = is_suspect_code(series)
    pattern = np.full((sites, series.shape[1], folds.train.shape[1]), -1)
    is_wrong = (inputs.trainable & ~np.isnan(inputs.outcome))[:, None] & folds.real[..., None]
    is_wrong &= ~folds.train & ~folds.held_out
    if is_wrong.any() or (folds.train & np.logical_or.accumulate(folds.held_out, axis=-1)).any():
        pattern = find_patterns(
            np.where(is_suspect, np.nan, series),
            _plain_outcomes(inputs),
            folds.train,
            folds.held_out,
        )
    if pattern.max() < 0 and not is_suspect.any():
        return nothing

    flags = np.zeros((*pattern.shape, years), dtype=bool)
    for index in np.unique(pattern[pattern >= 0]):
        holds_held_out = folds.train & _within_reach(folds.held_out, PATTERNS[index])
        is_spoilt = holds_held_out[:, None]
        if is_wrong.any():
            holds_wrong = _within_reach(is_wrong, PATTERNS[index])
            is_outside = _outside_range(series, folds.train & ~holds_held_out & ~holds_wrong)
            is_spoilt = is_spoilt | holds_wrong[:, None] & is_outside
        flags |= (pattern == index)[..., None] & is_spoilt
    site, row = np.nonzero(is_suspect.any(axis=-1))
    flags[site, row] |= codes_in_folds(
        series[site, row, None], is_suspect[site, row, None], folds.train[site] & ~flags[site, row]
    )
    if not flags.any():
        return nothing
    withheld = np.zeros((sites, issues, pattern.shape[2], predictors, years), dtype=bool)
    withheld[:, :, :, supplied] = flags.reshape(sites, issues, len(supplied), -1, years).swapaxes(
        2, 3
    )
    return withheld.reshape(-1, predictors, years)


def report_past_outcomes(inputs: Inputs) -> None:
    """Say which predictors the whole record shows to be made of earlier outcomes."""
    if not (supplied := _supplied(inputs)):
        return
    step = -(-len(inputs.issues) // ISSUES_REPORTED)
    values = inputs.for_issues(slice((len(inputs.issues) - 1) % step, None, step)).direct
    outcome = _plain_outcomes(inputs)
    train = (inputs.trainable & ~np.isnan(outcome))[:, None]
    series = values[:, :, supplied].reshape(len(outcome), -1, outcome.shape[1])
    patterns = find_patterns(series, outcome, train, np.zeros_like(train))
    by_predictor = patterns.reshape(len(outcome), -1, len(supplied)).T  # (predictor, issue, site)
    for position, pattern in zip(supplied, by_predictor, strict=True):
        if sites := int((pattern >= 0).any(axis=0).sum()):
            words = PATTERNS[np.bincount(pattern[pattern >= 0]).argmax()].words
            where = f" at {format_count(sites, 'site')}" * (len(outcome) > 1)
            log.info(
                f"'{inputs.direct_names[position]}' follows {words}{where}, so it is withheld in "
                "the years where it would bring a held-out outcome back."
            )


def find_patterns(series: Floats, outcome: Floats, train: Booleans, held_out: Booleans) -> Integers:
    """Find the position among `PATTERNS` that each fold sees in each series, or -1.

    `series` is (site, series, year), `outcome` (site, year), and the flags (site, fold, year). The
    result is (site, series, fold). If several patterns fit, the best and then the first is taken.
    """
    past, was_held_out = _lagged(outcome, np.nan), _lagged(held_out, False)
    best = np.zeros((*series.shape[:2], train.shape[1]))
    found = np.full(best.shape, -1)
    for form, group in groupby(enumerate(PATTERNS), lambda item: item[1].form):
        positions, patterns = zip(*group, strict=True)
        x = _in_form(series, form, outcome)
        y = np.empty((len(outcome), len(patterns), outcome.shape[1]))
        rows = np.empty((*y.shape[:2], *train.shape[1:]), dtype=bool)  # (site, pattern, fold, year)
        for n, pattern in enumerate(patterns):
            y[:, n] = sum(past[k] for k in pattern.added) - sum(past[k] for k in pattern.subtracted)
            rows[:, n] = train
            for lag in (*pattern.added, *pattern.subtracted):
                rows[:, n] &= ~was_held_out[lag]
        needed = np.array([pattern.min_agreement for pattern in patterns])
        min_deviate = MIN_DEVIATE_OF_VALUES if form == "value" else MIN_DEVIATE_OF_CHANGES
        may_fit = _steps_agree(x, y, rows, needed - AGREEMENT_SLACK, min_deviate - DEVIATE_SLACK)
        candidates = np.argwhere(may_fit.any(axis=2))
        pieces = 1 + len(candidates) * y.shape[2] * max(rows.shape[2:]) // PAIRS_AT_ONCE
        for part in np.array_split(candidates, pieces):
            site, n, row = part.T
            agreement = _agreement(x[site, row], y[site, n], rows[site, n], min_deviate)
            fits = may_fit[site, n, :, row] & (agreement >= needed[n, None])
            for index in np.unique(n[fits.any(axis=1)]):
                at, own = (site[n == index], row[n == index]), (agreement * fits)[n == index]
                found[at] = np.where(own > best[at], positions[index], found[at])
                best[at] = np.maximum(own, best[at])
    is_copy = _mostly_equal(series, past[1], train & ~was_held_out[1])
    return np.where(is_copy & (found < 0), 0, found)


def _supplied(inputs: Inputs) -> list[int]:
    """List the positions of the direct predictors that are a table's columns, series or climate."""
    names = (*inputs.series_names, *inputs.climate_names)
    return [n for n, name in enumerate(inputs.direct_names) if inputs.is_table or name in names]


def _plain_outcomes(inputs: Inputs) -> Floats:
    """Return the outcomes less those that may be codes, whose verdict differs from fold to fold."""
    return np.where(inputs.may_be_code, np.nan, inputs.outcome)


def _lagged(values: np.ndarray, fill: float) -> np.ndarray:
    """View (..., year) as (lag, ..., year), where lag 1 gives each year the one before it."""
    before = np.full((*values.shape[:-1], MAX_MEAN + 1), fill, dtype=values.dtype)
    windows = sliding_window_view(np.concatenate([before, values], axis=-1), values.shape[-1], -1)
    return np.moveaxis(windows, -2, 0)[::-1]


def _within_reach(held_out: Booleans, pattern: Pattern) -> Booleans:
    """Flag the years (..., year) in which a pattern's value holds a held-out outcome."""
    lagged = _lagged(held_out, False)
    if pattern.last is None:
        return np.asarray(np.logical_or.accumulate(lagged[pattern.first], axis=-1))
    return np.asarray(lagged[pattern.first : pattern.last + 1].any(axis=0))


def _outside_range(series: Floats, years: Booleans) -> Booleans:
    """Flag the values (site, series, fold, year) beyond the range of each fold's `years`."""
    values = series[:, :, None]
    within = np.where(years[:, None], values, np.nan)
    low, high = (most.reduce(within, axis=-1, keepdims=True) for most in (np.fmin, np.fmax))
    return np.asarray((values < low) | (values > high))


def _in_form(series: Floats, form: str, outcome: Floats) -> Floats:
    """Return the series' values, their yearly changes, or those of the totals that they average."""
    if form == "value":
        return series
    if form == "change in total":
        has_outcome = ~np.isnan(outcome)
        series = series * (has_outcome.cumsum(axis=1) - has_outcome)[:, None]
    return np.diff(series, prepend=np.nan)


def _order(first: Floats, second: Floats) -> Float32s:
    """Return 1 where the first is greater, -1 where it is less, and 0 for a tie or a gap."""
    return ((first > second).view(np.int8) - (first < second).view(np.int8)).astype(np.float32)


def _steps_agree(
    x: Floats, y: Floats, rows: Booleans, min_agreement: Floats, min_deviate: float
) -> Booleans:
    """Flag where (site, pattern, fold, series) x and y rise and fall together, or oppositely."""
    x_steps, y_steps = (_order(values[..., 1:], values[..., :-1]) for values in (x, y))
    products = y_steps[..., None] * x_steps.swapaxes(1, 2)[:, None]  # (site, pattern, step, series)
    steps = (rows[..., 1:] & rows[..., :-1]).astype(np.float32)
    net, count = np.abs(steps @ products), steps @ np.abs(products)
    needed = np.maximum(min_agreement[:, None, None] * count, min_deviate * np.sqrt(count))
    return np.asarray(net > needed)


def _agreement(x: Floats, y: Floats, rows: Booleans, min_deviate: float) -> Floats:
    """Return |gamma| of x and y (n, year) over each set of rows (n, fold, year), or 0 if by chance.

    The variance of the net count of pairs is at most pairs * (years + 1) / 3, whatever the ties.
    """
    products = _order(x[:, None], x[..., None]) * _order(y[:, None], y[..., None])
    weights = (rows & ~np.isnan(x + y)[:, None]).astype(np.float32)
    net, pairs = (
        np.abs(((weights @ terms) * weights).sum(axis=-1, dtype=np.float64)) / 2
        for terms in (products, np.abs(products))
    )
    is_clear = net**2 >= min_deviate**2 * pairs * (weights.sum(axis=-1) + 1) / 3
    return np.asarray(np.where(is_clear, net / np.maximum(pairs, 1), 0.0))


def _mostly_equal(series: Floats, outcome: Floats, rows: Booleans) -> Booleans:
    """Flag where (site, series, fold) over half of the rows, and at least three, are the outcome.

    This finds a copy that is too short to judge by its order, or that is patched from elsewhere.
    """
    y, weights = outcome[:, None], rows.swapaxes(1, 2).astype(np.float32)
    compared = ~np.isnan(series + y) & (y != 0)
    is_equal = compared & (np.abs(series - y) <= SAME_VALUE * np.abs(y))
    return np.asarray(is_equal @ weights > np.maximum(compared @ weights / 2, 2))
