"""Each case's regression problem: complete, standardized, and packed for the kernels."""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.interface import Array, Samples, Transform
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import NEGLIGIBLE_VARIANCE, correlation_from_sums
from gpuens.predictors.station_index import station_indices
from gpuens.predictors.transforms import transformed

LEAST_REGRESSION_YEARS = 10
LEAST_SHARE_OF_YEARS = 0.8


@dataclass(frozen=True)
class Design:
    samples: Samples  # a case's `width` columns come first, strongest first
    width: Array  # (case,)
    predictor: Array  # (case, column): which of the inputs' predictors each column is
    is_training: Array  # (case, row)
    is_query: Array  # (case, row)
    station_weight: Array  # (case, element, slot), or None with no stations


def build_design(cases: Cases, transform: Transform, most_predictors: int) -> Design | None:
    """None if the inputs hold no predictor at all.

    Gaps are never filled. A predictor that the forecast year lacks is dropped. The strongest of
    the rest sets the training years, and each other one joins unless its gaps cost too many.
    """
    xp = cases.xp
    target = transformed(xp, cases.target, transform)
    parts, station_weight = [], None
    if cases.inputs.elements and cases.inputs.stations:
        indices, station_weight = station_indices(cases, target)
        parts.append(indices)
    elif cases.inputs.elements:
        shape = (cases.count, len(cases.inputs.elements), cases.years)
        parts.append(xp.broadcast_to(xp.full_like(target, xp.nan)[:, None, :], shape))
    if cases.inputs.direct_names:
        parts.append(_direct_predictors(cases))
    if not parts:
        return None
    series = parts[0] if len(parts) == 1 else xp.concat(parts, axis=1)
    predictor, width, years = _complete_cases(cases, series, target, most_predictors)
    return _packed(cases, series, target, predictor, width, years, station_weight)


def _direct_predictors(cases: Cases) -> Array:
    xp, inputs, upload = cases.xp, cases.inputs, cases.backend.to_device
    series = upload(inputs.direct[:, :, None])
    if inputs.repeats_last_outcome.any():
        withheld = np.zeros_like(cases.folds.held_out)
        withheld[..., 1:] = cases.folds.held_out[..., :-1] & cases.folds.train[..., 1:]
        withheld = withheld[:, None, :, None] & inputs.repeats_last_outcome[:, None, None, :, None]
        series = xp.where(upload(withheld), xp.nan, series)
    shape = (len(inputs.direct_names), cases.years)
    return xp.reshape(xp.broadcast_to(series, (*cases.shape, *shape)), (cases.count, *shape))


def _columns(cases: Cases, series: Array, predictor: Array) -> Array:
    """series[case, predictor[case, column], :]. Taking whole rows is much the fastest way."""
    xp, (count, predictors, years) = cases.xp, series.shape
    first = cases.backend.to_device(np.arange(count)[:, None] * predictors)
    rows = xp.take(xp.reshape(series, (-1, years)), xp.reshape(first + predictor, (-1,)), axis=0)
    return xp.reshape(rows, (count, -1, years))


def _complete_cases(
    cases: Cases, series: Array, target: Array, most_predictors: int
) -> tuple[Array, Array, Array]:
    """The chosen predictors (case, column), how many there are, and the years that have all."""
    xp, product = cases.xp, cases.backend.ordered_product
    present = ~xp.isnan(series) & cases.train[:, None, :]
    x = xp.where(present, series, 0.0)
    powers = xp.stack([xp.ones_like(target), target, target * target], axis=-1)
    of_y, with_x = product(xp.astype(present, xp.float64), powers), product(x, powers)
    fit = correlation_from_sums(
        xp,
        years=of_y[..., 0],
        x=with_x[..., 0],
        xx=cases.backend.ordered_sum(x * x),
        y=of_y[..., 1],
        yy=of_y[..., 2],
        xy=with_x[..., 1],
    )
    usable = fit.varies & (fit.years >= LEAST_REGRESSION_YEARS)
    usable = usable & ~xp.isnan(cases.in_forecast_year(series))
    # One standard error off, so that a short record does not lead by luck. Rounded, so that
    # columns which repeat each other tie on every back end.
    strength = xp.abs(fit.r) - (1 - fit.r * fit.r) / xp.sqrt(xp.maximum(fit.years - 3, 1.0))
    order = xp.argsort(xp.where(usable, xp.round(-1e9 * strength), xp.inf), axis=1, stable=True)
    usable, present = xp.take_along_axis(usable, order, axis=1), _columns(cases, present, order)

    years = present[:, 0, :] & usable[:, :1]
    least = LEAST_SHARE_OF_YEARS * xp.astype(xp.count_nonzero(years, axis=1), xp.float64)
    least = xp.maximum(least, float(LEAST_REGRESSION_YEARS))
    width, joined = xp.astype(usable[:, 0], xp.int32), [usable[:, 0]]
    for rank in range(1, series.shape[1]):
        shared = years & present[:, rank, :]
        enough = xp.astype(xp.count_nonzero(shared, axis=1), xp.float64) >= least
        joins = usable[:, rank] & enough & (width < most_predictors)
        years = xp.where(joins[:, None], shared, years)
        width = width + xp.astype(joins, xp.int32)
        joined.append(joins)
    kept_first = _true_first(cases, xp.stack(joined, axis=1))
    columns = min(most_predictors, series.shape[1])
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
    station_weight: Array,
) -> Design:
    xp, backend, upload = cases.xp, cases.backend, cases.backend.to_device
    columns, rows = predictor.shape[1], cases.most_training_years + 1
    count = xp.astype(xp.count_nonzero(years, axis=1), xp.int32)
    row = upload(np.arange(rows, dtype=np.int32))
    is_training, is_query = row < count[:, None], row == count[:, None]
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
    return Design(samples, width, predictor, is_training, is_query, station_weight)
