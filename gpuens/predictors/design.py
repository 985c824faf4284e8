"""Each case's regression problem: complete, standardized, and packed for the kernels."""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import NEGLIGIBLE_VARIANCE, Array, Samples
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import Correlation, correlate

MIN_REGRESSION_YEARS = 10
MIN_SHARE_OF_YEARS = 0.8  # of the strongest predictor's training years


@dataclass(frozen=True)
class Design:
    """Each case's design matrix: its training rows, then a row for the forecast year."""

    samples: Samples  # a case's `width` columns come first, strongest first
    width: Array  # (case,): the number of predictors that it uses
    predictor: Array  # (case, column): which of the series each column is
    is_training: Array  # (case, row)
    years: Array  # (case, year): flags of the training rows' years


def build_design(cases: Cases, series: Array, target: Array, max_predictors: int) -> Design:
    """Choose each case's predictors and training years, and standardize them for the kernels.

    `series` is (case, predictor, year). Its gaps are never filled: see `_complete_cases`.
    """
    predictor, width, years = _complete_cases(cases, series, target, max_predictors)
    return _pack_and_standardize(cases, series, target, predictor, width, years)


def usable_predictors(cases: Cases, series: Array, fit: Correlation) -> Array:
    """Flag the series (case, predictor) that vary, are long enough, and have the forecast year."""
    is_known = ~cases.xp.isnan(cases.in_forecast_year(series))
    return fit.varies & (fit.years >= MIN_REGRESSION_YEARS) & is_known


def _complete_cases(
    cases: Cases, series: Array, target: Array, max_predictors: int
) -> tuple[Array, Array, Array]:
    """Choose predictors, and the training years that have all of them (complete-case analysis).

    The strongest usable predictor sets the years. The others are tried in order of strength, and
    each joins if the years that it shares with those chosen so far are at least 80% of the
    strongest one's, and at least 10. With 20 training years, strongest first:

        predictor   lacks years   years left
        swe         none          20           sets the minimum at 16
        precip      1 to 3        17           joins
        flow        19 and 20     15           is passed over
        soil        1 to 4        16           joins

    Returns the predictors (case, column), with the chosen ones first; how many were chosen
    (case,); and flags of the years (case, year).
    """
    xp, fit = cases.xp, correlate(cases, series, target)
    present = ~xp.isnan(series) & cases.train[:, None, :]
    usable = usable_predictors(cases, series, fit)

    # Strength is |r| less one standard error, so that a short record does not lead by luck. It is
    # rounded, so that columns which repeat each other tie on every back end.
    strength = xp.abs(fit.r) - (1 - fit.r * fit.r) / xp.sqrt(xp.maximum(fit.years - 3, 1.0))
    order = xp.argsort(xp.where(usable, xp.round(-1e9 * strength), xp.inf), axis=1, stable=True)
    usable, present = xp.take_along_axis(usable, order, axis=1), _take_series(cases, present, order)

    years = present[:, 0, :] & usable[:, :1]
    min_years = MIN_SHARE_OF_YEARS * xp.astype(xp.count_nonzero(years, axis=1), xp.float64)
    min_years = xp.maximum(min_years, float(MIN_REGRESSION_YEARS))
    width, joined = xp.astype(usable[:, 0], xp.int32), [usable[:, 0]]
    for rank in range(1, series.shape[1]):
        shared = years & present[:, rank, :]
        enough = xp.astype(xp.count_nonzero(shared, axis=1), xp.float64) >= min_years
        joins = usable[:, rank] & enough & (width < max_predictors)
        years = xp.where(joins[:, None], shared, years)
        width = width + xp.astype(joins, xp.int32)
        joined.append(joins)

    chosen_first = _true_first(cases, xp.stack(joined, axis=1))
    columns = min(max_predictors, series.shape[1])
    return xp.take_along_axis(order, chosen_first[:, :columns], axis=1), width, years


def _pack_and_standardize(
    cases: Cases,
    series: Array,
    target: Array,
    predictor: Array,
    width: Array,
    years: Array,
) -> Design:
    """Gather the chosen predictors and years, and scale x by its training mean and std.

    The rows after a case's training years all hold its forecast year, whose y is zero. The columns
    after its `width` are zero.
    """
    xp, backend, upload = cases.xp, cases.backend, cases.backend.to_device
    columns, rows = predictor.shape[1], cases.max_training_years + 1
    count = xp.astype(xp.count_nonzero(years, axis=1), xp.int32)
    row = upload(np.arange(rows, dtype=np.int32))
    is_training = row < count[:, None]
    year = xp.where(is_training, _true_first(cases, years)[:, :rows], cases.forecast_year[:, None])

    # y[case, row] and x[case, column, row], each in one `take` from the flattened array.
    case = upload(np.arange(cases.count)[:, None])
    y = xp.take(xp.reshape(target, (-1,)), xp.reshape(case * cases.years + year, (-1,)))
    cell = ((case * series.shape[1] + predictor) * cases.years)[..., None] + year[:, None, :]
    x = xp.reshape(xp.take(xp.reshape(series, (-1,)), xp.reshape(cell, (-1,))), cell.shape)
    is_column = upload(np.arange(columns, dtype=np.int32)) < width[:, None]
    x = xp.where(is_column[..., None], x, 0.0)

    training = xp.astype(is_training, xp.float64)[:, None, :]
    n = xp.maximum(xp.astype(count, xp.float64), 2.0)[:, None]
    mean = backend.ordered_sum(x * training) / n
    x = x - mean[..., None]
    variance = backend.ordered_sum(x * x * training) / (n - 1)
    varies = variance > NEGLIGIBLE_VARIANCE * mean * mean
    x = x / xp.sqrt(xp.where(varies, variance, xp.inf))[..., None]
    samples = Samples(x, xp.reshape(y, (cases.count, rows)), count)
    return Design(samples, width, predictor, is_training, years)


def _take_series(cases: Cases, series: Array, predictor: Array) -> Array:
    """Take series[case, predictor[case, column], :], by whole rows, which is much the fastest."""
    xp, (count, predictors, years) = cases.xp, series.shape
    first = cases.backend.to_device(np.arange(count)[:, None] * predictors)
    rows = xp.take(xp.reshape(series, (-1, years)), xp.reshape(first + predictor, (-1,)), axis=0)
    return xp.reshape(rows, (count, -1, years))


def _true_first(cases: Cases, flags: Array) -> Array:
    """Return the positions that put each row's true flags first, in their own order."""
    return cases.xp.argsort(cases.xp.astype(~flags, cases.xp.int8), axis=1, stable=True)
