"""Each case's candidate predictors, as series (case, predictor, year) with NaN for gaps."""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, StationFolds, Transform
from gpuens.predictors.cases import Cases
from gpuens.predictors.picked_boxes import picked_boxes
from gpuens.predictors.station_readings import FOR_REST_OF_SEASON, FOR_WHOLE_SEASON
from gpuens.predictors.transforms import signed_root, transformed_target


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


def at_sites(cases: Cases, by_station: np.ndarray) -> Array:
    """From (station, ...) on the host to (site, slot, ...), with at least one slot."""
    links = cases.inputs.site_station
    links = links if links.size else np.full((len(links), 1), -1)
    padded = np.concatenate([by_station, np.full((1, *by_station.shape[1:]), np.nan)])
    upload = cases.backend.to_device
    taken = cases.xp.take(upload(padded), upload(links.ravel() % len(padded)), axis=0)
    return cases.xp.reshape(taken, (*links.shape, *by_station.shape[1:]))


def for_target_period(cases: Cases, by_element: Array) -> Array:
    """Blank, in (case, element, ...), the elements that suit the other kind of target."""
    whole, rest = (
        np.isin(cases.inputs.elements, names) for names in (FOR_WHOLE_SEASON, FOR_REST_OF_SEASON)
    )
    unsuited = np.where(cases.has_months_off[:, None], whole, rest)
    if not unsuited.any():
        return by_element
    unsuited = unsuited.reshape(unsuited.shape + (1,) * (by_element.ndim - 2))
    return cases.xp.where(cases.backend.to_device(unsuited), cases.xp.nan, by_element)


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
