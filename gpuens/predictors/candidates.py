"""Each case's candidate predictors, as series (case, predictor, year) with NaN for gaps."""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, StationFolds, Transform
from gpuens.predictors.cases import Cases, signed_root, transformed_target
from gpuens.predictors.climate import picked_boxes
from gpuens.predictors.correlation import correlate, mean_z_score
from gpuens.predictors.design import usable_predictors
from gpuens.predictors.stations import at_sites, for_target_period

MIN_PARTS = 3  # of a combined index
# Three unrelated columns cannot all correlate this well with any one series, so noise never merges.
MIN_CORRELATION_WITH_INDEX = 0.7


@dataclass(frozen=True)
class Predictors:
    """The candidate predictors of a batch, and the target that they were built for."""

    series: Array  # (case, predictor, year), in the order of `inputs.predictor_names`
    target: Array  # (case, year), transformed
    station_weight: Array = None  # (case, element, slot), where there are stations


def fold_predictors(cases: Cases, transform: Transform) -> Predictors:
    """Learn a station index for each element in each fold, and append the direct predictors."""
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
            readings=signed_root(xp, readings) if transform == "sqrt" else readings,
            prior=cases.backend.to_device(np.repeat(prior, issues, axis=0)),
            train=xp.reshape(cases.train, (-1, folds, years)),
            target=xp.reshape(target, (-1, folds, years)),
            year=xp.reshape(cases.forecast_year, (-1, folds)),
        )
    )
    index = for_target_period(cases, xp.reshape(index, (cases.count, -1, years)))
    series = xp.concat([index, direct_series(cases)], axis=1) if inputs.direct_names else index
    return Predictors(series, target, xp.reshape(weight, (cases.count, *weight.shape[2:])))


def direct_series(cases: Cases, values: np.ndarray | None = None) -> Array:
    """Give each case the direct predictors, or other `values` (site, issue, predictor, year).

    Two things depend on the fold. A column that repeats last year's outcome is blanked in a
    training year that follows a held-out one, where it would bring that outcome back. And a
    searched climate predictor is filled in from the box that the fold picks.
    """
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
        is_this_search = upload(np.array(inputs.direct_names)[:, None] == name)
        series = xp.where(is_this_search, box.series[:, None, :], series)
    return series


def with_wetness_index(cases: Cases, series: Array, target: Array) -> tuple[Array, Array]:
    """Append a wetness index: the r^2-weighted mean z-score of snow, precipitation and flow.

    Only series that rise with the target are parts of it, and they stay as predictors too.
    Returns the series and flags (case, predictor) of the parts.
    """
    xp, fit = cases.xp, correlate(cases, series, target)
    is_water = ~np.isin(cases.inputs.predictor_names, cases.inputs.climate_names)
    rises = (fit.r > 0) & cases.backend.to_device(is_water)
    parts = _if_enough(cases, usable_predictors(cases, series, fit) & rises)
    index = mean_z_score(cases, series, fit, xp.where(parts, fit.r * fit.r, 0.0))
    return xp.concat([series, index[:, None, :]], axis=1), parts


def with_related_merged(cases: Cases, series: Array, target: Array) -> tuple[Array, Array]:
    """Replace a table's related columns, such as neighbouring stations, with one index.

    The index is an r^3-weighted mean z-score. Its parts are the columns that correlate well with
    such an index of all the columns. Returns the series, with the parts blanked and the index
    last, and flags (case, predictor) of the parts.
    """
    xp, fit = cases.xp, correlate(cases, series, target)
    weight = xp.where(usable_predictors(cases, series, fit), fit.r * fit.r * fit.r, 0.0)
    index_of_all = mean_z_score(cases, series, fit, weight)
    index_of_all = xp.where(cases.train & ~xp.isnan(index_of_all), index_of_all, 0.0)
    correlation_with_index = correlate(cases, series, index_of_all).r
    parts = _if_enough(cases, correlation_with_index * xp.sign(weight) > MIN_CORRELATION_WITH_INDEX)
    index = mean_z_score(cases, series, fit, xp.where(parts, weight, 0.0))
    return xp.concat([xp.where(parts[..., None], xp.nan, series), index[:, None, :]], axis=1), parts


def _if_enough(cases: Cases, parts: Array) -> Array:
    """Clear the flags (case, predictor) of a case that has too few parts for an index."""
    return parts & (cases.xp.count_nonzero(parts, axis=1) >= MIN_PARTS)[:, None]
