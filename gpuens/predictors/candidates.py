"""Each case's candidate predictors, as series (case, predictor, year) with NaN for gaps."""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, StationFolds, Transform
from gpuens.predictors.cases import Cases, signed_root, transformed_target
from gpuens.predictors.climate import picked_boxes
from gpuens.predictors.correlation import Correlation, correlate, mean_z_score
from gpuens.predictors.design import MIN_REGRESSION_YEARS
from gpuens.predictors.stations import (
    at_sites,
    for_target_period,
)

MIN_PARTS = 3
# Three unrelated columns cannot all correlate this well with any one series, so noise never merges.
MIN_CORRELATION_WITH_INDEX = 0.7


@dataclass(frozen=True)
class Predictors:
    series: Array  # one for each of the inputs' `predictor_names`
    target: Array  # (case, year), transformed
    station_weight: Array = None  # (case, element, slot), where there are stations


def fold_predictors(cases: Cases, transform: Transform) -> Predictors:
    """An index for each element, learned in the fold, and then the direct predictors."""
    xp, inputs = cases.xp, cases.inputs
    target = transformed_target(cases, transform)
    if not inputs.elements:
        return Predictors(direct_series(cases), target)
    (sites, issues, folds), years = cases.shape, cases.years
    readings = xp.permute_dims(at_sites(cases, inputs.readings), (0, 2, 3, 1, 4))
    readings = xp.reshape(readings, (sites * issues, *readings.shape[2:]))
    prior = np.zeros((sites, readings.shape[2]))
    prior[:, : inputs.station_prior.shape[1]] = inputs.station_prior
    index, weight = cases.backend.station_index(
        StationFolds(
            signed_root(xp, readings) if transform == "sqrt" else readings,
            cases.backend.to_device(np.repeat(prior, issues, axis=0)),
            xp.reshape(cases.train, (-1, folds, years)),
            xp.reshape(target, (-1, folds, years)),
            xp.reshape(cases.forecast_year, (-1, folds)),
        )
    )
    index = for_target_period(cases, xp.reshape(index, (cases.count, -1, years)))
    series = xp.concat([index, direct_series(cases)], axis=1) if inputs.direct_names else index
    return Predictors(series, target, xp.reshape(weight, (cases.count, *weight.shape[2:])))


def direct_series(cases: Cases, values: np.ndarray | None = None) -> Array:
    """The predictors that need no learning, or other `values` (site, issue, predictor, year)."""
    xp, inputs, upload = cases.xp, cases.inputs, cases.backend.to_device
    series = upload((inputs.direct if values is None else values)[:, :, None])
    if inputs.repeats_last_outcome.any():
        withheld = np.zeros_like(cases.folds.held_out)
        withheld[..., 1:] = cases.folds.held_out[..., :-1] & cases.folds.train[..., 1:]
        withheld = withheld[:, None, :, None] & inputs.repeats_last_outcome[:, None, None, :, None]
        series = xp.where(upload(withheld), xp.nan, series)
    shape = (len(inputs.direct_names), cases.years)
    series = xp.reshape(xp.broadcast_to(series, (*cases.shape, *shape)), (cases.count, *shape))
    for name, box in picked_boxes(cases).items():
        is_its_own = upload(np.array(inputs.direct_names)[:, None] == name)
        series = xp.where(is_its_own, box.series[:, None, :], series)
    return series


def with_wetness_index(cases: Cases, series: Array, target: Array) -> tuple[Array, Array]:
    """For snow, precipitation and flow, all of which rise with runoff. The parts stay too."""
    xp, fit = cases.xp, correlate(cases, series, target)
    is_water = ~np.isin(cases.inputs.predictor_names, cases.inputs.climate_names)
    rises = (fit.r > 0) & cases.backend.to_device(is_water)
    parts = _enough(cases, _usable(cases, series, fit) & rises)
    index = mean_z_score(cases, series, fit, xp.where(parts, fit.r * fit.r, 0.0))
    return xp.concat([series, index[:, None, :]], axis=1), parts


def with_related_merged(cases: Cases, series: Array, target: Array) -> tuple[Array, Array]:
    """For a table's many related columns, such as neighbouring stations. It replaces its parts."""
    xp, fit = cases.xp, correlate(cases, series, target)
    weight = xp.where(_usable(cases, series, fit), fit.r * fit.r * fit.r, 0.0)
    of_all = mean_z_score(cases, series, fit, weight)
    correlation_with_index = correlate(
        cases, series, xp.where(cases.train & ~xp.isnan(of_all), of_all, 0.0)
    ).r
    parts = _enough(cases, correlation_with_index * xp.sign(weight) > MIN_CORRELATION_WITH_INDEX)
    index = mean_z_score(cases, series, fit, xp.where(parts, weight, 0.0))
    return xp.concat([xp.where(parts[..., None], xp.nan, series), index[:, None, :]], axis=1), parts


def _usable(cases: Cases, series: Array, fit: Correlation) -> Array:
    return (fit.years >= MIN_REGRESSION_YEARS) & ~cases.xp.isnan(cases.in_forecast_year(series))


def _enough(cases: Cases, parts: Array) -> Array:
    return parts & (cases.xp.count_nonzero(parts, axis=1) >= MIN_PARTS)[:, None]
