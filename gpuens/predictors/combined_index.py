"""One more predictor that sums up several others, with weights learned in the fold.

Each function returns the series with that index last, and (case, predictor) flags of its parts.
"""

import numpy as np

from gpuens.backends.base import Array
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import Correlation, correlate, mean_z_score
from gpuens.predictors.design import MIN_REGRESSION_YEARS

MIN_PARTS = 3
# Three unrelated columns cannot all correlate this well with any one series, so noise never merges.
MIN_CORRELATION_WITH_INDEX = 0.7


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
