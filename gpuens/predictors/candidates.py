"""Each case's candidate predictors, as series (case, predictor, year) with NaN for gaps."""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, Floats, Integers, StationFolds, Transform
from gpuens.predictors.cases import Cases, signed_root, transformed_target
from gpuens.predictors.climate import picked_boxes
from gpuens.predictors.correlation import correlate, mean_z_score
from gpuens.predictors.design import MIN_SHARE_OF_YEARS, usable_predictors
from gpuens.predictors.flow import WINTER_PREDICTORS
from gpuens.predictors.inputs import REGION_FLOW, REGION_RECENT_FLOW, NearbyGauges
from gpuens.predictors.stations import at_sites, for_target_period

# The powers of r in the weights of an index. Gauges are much alike, so a higher one picks by luck.
STATION_POWER, GAUGE_POWER = 5, 3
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
    readings = signed_root(np, inputs.readings) if transform == "sqrt" else inputs.readings
    index, weight = _weighted_index(
        cases, readings, inputs.site_station, inputs.station_prior, target, STATION_POWER
    )
    index = for_target_period(cases, index)
    series = xp.concat([index, direct_series(cases)], axis=1) if inputs.direct_names else index
    return Predictors(series, target, weight)


def _weighted_index(
    cases: Cases, readings: Floats, links: Integers, prior: Floats, target: Array, power: int
) -> tuple[Array, Array]:
    """Run `Backend.station_index` on readings (station, issue, element, year).

    `links` and `prior` are (site, slot). Returns the indices (case, element, year), and the
    weights (case, element, slot).
    """
    xp, (sites, issues, folds), years = cases.xp, cases.shape, cases.years
    by_site = xp.permute_dims(at_sites(cases, readings, links), (0, 2, 3, 1, 4))
    by_group = xp.reshape(by_site, (sites * issues, *by_site.shape[2:]))
    prior = np.pad(prior, ((0, 0), (0, by_group.shape[2] - prior.shape[1])))
    results = cases.backend.station_index(
        StationFolds(
            readings=by_group,
            prior=cases.backend.to_device(np.repeat(prior, issues, axis=0)),
            train=xp.reshape(cases.train, (-1, folds, years)),
            target=xp.reshape(target, (-1, folds, years)),
            year=xp.reshape(cases.forecast_year, (-1, folds)),
            power=power,
        )
    )
    index, weight = (xp.reshape(array, (cases.count, *array.shape[2:])) for array in results)
    return index, weight


def direct_series(cases: Cases, values: np.ndarray | None = None) -> Array:
    """Give each case the direct predictors, or other `values` (site, issue, predictor, year).

    Three things depend on the fold. A column that repeats last year's outcome is blanked in a
    training year that follows a held-out one, where it would bring that outcome back. A searched
    climate predictor is filled in from the box that the fold picks. And the region's flow is an
    index of the nearby gauges, learned as that of the stations is.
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
    learned = {name: box.series[:, None, :] for name, box in picked_boxes(cases).items()}
    if inputs.nearby_gauges:
        learned |= _gauge_indices(cases, inputs.nearby_gauges)
    for name, column in learned.items():
        series = xp.where(upload(np.array(inputs.direct_names)[:, None] == name), column, series)
    return series


def _gauge_indices(cases: Cases, gauges: NearbyGauges) -> dict[str, Array]:
    """Learn the indices (case, 1, year) of the region's flow to date, and of its recent flow.

    Recent flow tells of the recession, so it is offered only once a month of the season is over.
    """
    flows = [gauges.flow] if gauges.recent is None else [gauges.flow, gauges.recent]
    target = transformed_target(cases, "sqrt")
    index, _ = _weighted_index(
        cases, np.stack(flows, axis=2), gauges.site_gauge, gauges.prior, target, GAUGE_POWER
    )
    indices = {REGION_FLOW: index[:, :1, :]}
    if gauges.recent is not None:
        is_late = cases.backend.to_device(cases.per_case(cases.inputs.month_over[..., None]))
        indices[REGION_RECENT_FLOW] = cases.xp.where(
            is_late[:, None, None], index[:, 1:, :], np.nan
        )
    return indices


def preferring_natural_flow(cases: Cases, series: Array) -> Array:
    """Blank the gauge's winter predictors in the cases that have natural flow for the last month.

    Both say how wet the basin is, and a gauge's flow may be a dam's releases. The natural flow
    must have 80% of the training years.
    """
    xp, names = cases.xp, cases.inputs.predictor_names
    if "flow_last_month" not in names:
        return series
    natural = series[:, names.index("flow_last_month"), :]
    years = xp.astype(xp.count_nonzero(~xp.isnan(natural) & cases.train, axis=1), xp.float64)
    has_natural = years >= MIN_SHARE_OF_YEARS * xp.astype(cases.training_size, xp.float64)
    has_natural = has_natural & ~xp.isnan(cases.in_forecast_year(natural))
    is_gauged = cases.backend.to_device(np.isin(names, WINTER_PREDICTORS))
    return xp.where((has_natural[:, None] & is_gauged)[..., None], xp.nan, series)


def short_series(cases: Cases, series: Array) -> Array:
    """Flag the user's series (case, predictor) that would cost a regression too many years.

    They have the forecast year, but under 80% of the training years of the longest predictor that
    has it. Returns None if the job has no series.
    """
    xp, inputs = cases.xp, cases.inputs
    if not inputs.series_names:
        return None
    is_known = ~xp.isnan(cases.in_forecast_year(series))
    years = xp.count_nonzero(~xp.isnan(series) & cases.train[:, None, :], axis=2)
    years = xp.where(is_known, xp.astype(years, xp.float64), 0.0)
    is_series = cases.backend.to_device(np.isin(inputs.predictor_names, inputs.series_names))
    return (
        is_series & is_known & (years < MIN_SHARE_OF_YEARS * xp.max(years, axis=1, keepdims=True))
    )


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
