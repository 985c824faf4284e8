"""Each case's regression problem: complete, standardized, and packed for the kernels."""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import NEGLIGIBLE_VARIANCE, Array, Samples
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import correlate

MIN_REGRESSION_YEARS = 10
MIN_SHARE_OF_YEARS = 0.8


@dataclass(frozen=True)
class Design:
    samples: Samples  # a case's `width` columns come first, strongest first
    width: Array  # (case,)
    predictor: Array  # (case, column): which of the series each column is
    is_training: Array  # (case, row)


def build_design(cases: Cases, series: Array, target: Array, max_predictors: int) -> Design:
    """From series (case, predictor, year) with gaps, which are never filled.

    A predictor that the forecast year lacks is dropped. The strongest of the rest sets the
    training years, and each other one joins unless its gaps cost too many of them.
    """
    predictor, width, years = _complete_cases(cases, series, target, max_predictors)
    return _packed(cases, series, target, predictor, width, years)


def take_series(cases: Cases, series: Array, predictor: Array) -> Array:
    """series[case, predictor[case, column], :]. Taking whole rows is much the fastest way."""
    xp, (count, predictors, years) = cases.xp, series.shape
    first = cases.backend.to_device(np.arange(count)[:, None] * predictors)
    rows = xp.take(xp.reshape(series, (-1, years)), xp.reshape(first + predictor, (-1,)), axis=0)
    return xp.reshape(rows, (count, -1, years))


def _complete_cases(
    cases: Cases, series: Array, target: Array, max_predictors: int
) -> tuple[Array, Array, Array]:
    """The chosen predictors (case, column), how many there are, and the years that have all."""
    xp, fit = cases.xp, correlate(cases, series, target)
    present = ~xp.isnan(series) & cases.train[:, None, :]
    usable = fit.varies & (fit.years >= MIN_REGRESSION_YEARS)
    usable = usable & ~xp.isnan(cases.in_forecast_year(series))
    # One standard error off, so that a short record does not lead by luck. Rounded, so that
    # columns which repeat each other tie on every back end.
    strength = xp.abs(fit.r) - (1 - fit.r * fit.r) / xp.sqrt(xp.maximum(fit.years - 3, 1.0))
    order = xp.argsort(xp.where(usable, xp.round(-1e9 * strength), xp.inf), axis=1, stable=True)
    usable, present = xp.take_along_axis(usable, order, axis=1), take_series(cases, present, order)

    years = present[:, 0, :] & usable[:, :1]
    least = MIN_SHARE_OF_YEARS * xp.astype(xp.count_nonzero(years, axis=1), xp.float64)
    least = xp.maximum(least, float(MIN_REGRESSION_YEARS))
    width, joined = xp.astype(usable[:, 0], xp.int32), [usable[:, 0]]
    for rank in range(1, series.shape[1]):
        shared = years & present[:, rank, :]
        enough = xp.astype(xp.count_nonzero(shared, axis=1), xp.float64) >= least
        joins = usable[:, rank] & enough & (width < max_predictors)
        years = xp.where(joins[:, None], shared, years)
        width = width + xp.astype(joins, xp.int32)
        joined.append(joins)
    kept_first = _true_first(cases, xp.stack(joined, axis=1))
    columns = min(max_predictors, series.shape[1])
    return xp.take_along_axis(order, kept_first[:, :columns], axis=1), width, years


def _true_first(cases: Cases, flags: Array) -> Array:
    return cases.xp.argsort(cases.xp.astype(~flags, cases.xp.int8), axis=1, stable=True)


def _packed(
    cases: Cases,
    series: Array,
    target: Array,
    predictor: Array,
    width: Array,
    years: Array,
) -> Design:
    xp, backend, upload = cases.xp, cases.backend, cases.backend.to_device
    columns, rows = predictor.shape[1], cases.max_training_years + 1
    count = xp.astype(xp.count_nonzero(years, axis=1), xp.int32)
    row = upload(np.arange(rows, dtype=np.int32))
    is_training = row < count[:, None]
    year = xp.where(is_training, _true_first(cases, years)[:, :rows], cases.forecast_year[:, None])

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
    return Design(samples, width, predictor, is_training)
