"""Merge a table's many related columns, such as neighbouring stations, into one index."""

import numpy as np

from gpuens.backends.interface import Array
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import correlate, mean_z_score
from gpuens.predictors.design import LEAST_REGRESSION_YEARS

# Three unrelated columns cannot all correlate this well with any one series, so noise never merges.
LEAST_KINSHIP = 0.7
FEWEST_RELATED = 3


def merge_related(cases: Cases, series: Array, target: Array) -> tuple[Array, Array]:
    """The series, with the index in the first merged column's place and gaps in the others',
    and (case, column) flags of those that were merged."""
    xp = cases.xp
    fit = correlate(cases, series, target)
    usable = (fit.years >= LEAST_REGRESSION_YEARS) & ~xp.isnan(cases.in_forecast_year(series))
    weight = xp.where(usable, fit.r * fit.r * fit.r, 0.0)
    of_all = mean_z_score(cases, series, fit, weight)
    kinship = correlate(cases, series, xp.where(cases.train & ~xp.isnan(of_all), of_all, 0.0)).r
    merged = usable & (kinship * xp.sign(weight) > LEAST_KINSHIP)
    merged = merged & (xp.count_nonzero(merged, axis=1) >= FEWEST_RELATED)[:, None]

    index = mean_z_score(cases, series, fit, xp.where(merged, weight, 0.0))
    column = cases.backend.to_device(np.arange(series.shape[1]))
    is_first = column == xp.argmax(xp.astype(merged, xp.int8), axis=1)[:, None]
    replaced = xp.where(is_first[..., None], index[:, None, :], xp.nan)
    return xp.where(merged[..., None], replaced, series), merged
