"""`blend`'s average of ridge regressions, one on each small subset of the chosen predictors."""

from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Annotated

import numpy as np

from gpuens.backends.base import Booleans, Floats, Int32s
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_product, ordered_sum
from gpuens.predictors.cases import take_last_axis
from gpuens.predictors.design import standardized_columns

MAX_SUBSET_SIZE = 3
RIDGE = 1.0  # on the slopes of the standardized predictors
SHARPNESS_PER_YEAR = 0.1  # a longer record favours the best models more strongly
MAX_EXTRAPOLATION = 1.0  # standard deviations beyond the training years


@dataclass(frozen=True)
class Average:
    """The models' weighted average. The arrays by year are zero outside the training years."""

    observed: Annotated[Floats, "case year"]
    estimate: Annotated[Floats, "case year"]  # of each year, from the other years
    prediction: Annotated[Floats, "case"]
    leverage: Annotated[Floats, "case"]  # of the forecast year
    column_weight: Annotated[Floats, "case column"]  # of the models that use it


@cache
def subset_table(columns: int) -> Int32s:
    """List every subset of up to three columns, each filled up with -1."""
    sizes = range(1, MAX_SUBSET_SIZE + 1)
    subsets = [subset for size in sizes for subset in combinations(range(columns), size)]
    return np.array([(*subset, -1, -1)[:MAX_SUBSET_SIZE] for subset in subsets], np.int32)


def clip_to_training_range(z: Floats, training: Booleans) -> Floats:
    """Limit z-scores (case, column, year) to a little beyond the range of the training years.

    A freak year, or a faulty sensor, must not run a straight line out to an absurd volume.
    """
    seen = np.where(training[:, None], z, 0.0)
    lowest, highest = seen.min(axis=2, keepdims=True), seen.max(axis=2, keepdims=True)
    return np.clip(z, lowest - MAX_EXTRAPOLATION, highest + MAX_EXTRAPOLATION)


@kernel(
    "subset_regressions.hpp",
    items="case",
    team=8,
    scratch={
        "rows": Annotated[Floats, "worker column+4 year+8"],
        "gram": Annotated[Floats, "worker column+3 column+2"],
    },
)
def average_regressions(
    series: Annotated[Floats, "case part+1 year"],
    target: Annotated[Floats, "case year"],
    forecast_year: Annotated[Int32s, "case"],
    predictor: Annotated[Int32s, "case column"],
    years: Annotated[Booleans, "case year"],
    parts: Annotated[Booleans, "case part"],
    snow_share: Annotated[Floats, "case"],
    station_indices: int,
    subsets: Annotated[Int32s, "subset 3"],
) -> Average:
    """Fit the subsets of each case's columns, and weight them by PRESS ^ (-n / 10).

    The first series are station indices, and the last is a combined index of the `parts`. Those
    that rest on stations are scaled by `snow_share`. Autumn's snow is a sliver of the winter's, and
    among a hundred stations some match the target by luck. A column that is scaled by s has its
    ridge raised by 1 / s^2, so its slope shrinks.
    """
    is_muted = (predictor == parts.shape[1]) & parts[:, :station_indices].any(axis=1, keepdims=True)
    is_muted |= predictor < station_indices
    z = clip_to_training_range(standardized_columns(series, predictor, years), years)
    z *= np.where(is_muted, snow_share[:, None], 1.0)[..., None]
    x, at = np.where(years[:, None], z, 0.0), take_last_axis(z, forecast_year)
    observed, n = np.where(years, target, 0.0), np.maximum(years.sum(axis=1), 1)
    mean = ordered_sum(observed) / n
    y = np.where(years, observed - mean[:, None], 0.0)

    subsets_used = [subset[subset >= 0] for subset in subsets]
    fits = [_regress(x[:, columns], at[:, columns], y, n) for columns in subsets_used]
    errors, anomaly, leverage = (np.stack(arrays, axis=1) for arrays in zip(*fits, strict=True))
    allowed = (predictor[:, subsets.max(axis=1)] >= 0)[..., None]
    press = np.where(allowed, np.maximum(ordered_sum(errors**2), 1e-200)[..., None], 1e300)
    ratio = press.min(axis=1, keepdims=True) / press
    weight = (allowed * ratio ** (SHARPNESS_PER_YEAR * n[:, None, None]))[..., 0]
    weight /= np.maximum(ordered_sum(weight), 1.0)[:, None]
    uses = (subsets[..., None] == np.arange(predictor.shape[1])).any(axis=1)
    return Average(
        observed,
        estimate=observed - ordered_sum(weight[..., None] * errors, axis=1),
        prediction=mean + ordered_sum(weight * anomaly),
        leverage=ordered_sum(weight * leverage),
        column_weight=ordered_product(weight, 1.0 * uses),
    )


def _regress(x: Floats, at: Floats, y: Floats, n: np.ndarray) -> tuple[Floats, Floats, Floats]:
    """Fit a ridge regression to centred columns (case, column, year) and a centred target.

    Returns each year's leave-one-out error, and the prediction and leverage `at` (case, column).
    """
    gram = ordered_product(x, x.swapaxes(1, 2)) + RIDGE * np.eye(x.shape[1])
    rows = np.concatenate([x, at[..., None]], axis=2)
    solved = ordered_product(np.linalg.inv(gram), rows)
    fitted = ordered_sum(solved * ordered_product(x, y[..., None]), axis=1)
    leverage = 1 / n[:, None] + ordered_sum(solved * rows, axis=1)
    errors = (y - fitted[:, :-1]) / np.maximum(1 - leverage[:, :-1], 1e-6)
    return errors, fitted[:, -1], leverage[:, -1]
