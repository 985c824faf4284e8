"""The k-NN residual bootstraps of `knn` and `blend`: years count by their rank in distance."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpuens.backends.base import Booleans, Floats, Int32s
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_sum
from gpuens.predictors.cases import take_last_axis

SMOOTHING = 1.0  # the kernel's width, in standard deviations of the residuals
# The choice of stations and models saw every training outcome, which flatters short records most.
WIDENING, WIDENING_OVER_YEARS = 0.98, 3.0
WIDENING_BEFORE_SEASON = 1.06  # errors from weather still to come vary from decade to decade
TYPICAL_LEVERAGE_OVER_YEARS = 4.0  # leave-one-out residuals already include this much


@dataclass(frozen=True)
class SmoothedResiduals:
    """A mixture with a normal component for each year, and the years' errors."""

    weight: Annotated[Floats, "case year"]
    centre: Annotated[Floats, "case year"]
    spread: Annotated[Floats, "case year"]
    errors: Annotated[Floats, "case year"]


@dataclass(frozen=True)
class ResampledResiduals:
    """A possible value for each row, and the prediction that they are about."""

    weight: Annotated[Floats, "case row"]
    centre: Annotated[Floats, "case row"]
    prediction: Annotated[Floats, "case"]


@kernel("bootstrap.hpp", items="case")
def smooth_residuals(
    years: Annotated[Booleans, "case year"],
    observed: Annotated[Floats, "case year"],
    estimate: Annotated[Floats, "case year"],
    prediction: Annotated[Floats, "case"],
    leverage: Annotated[Floats, "case"],
    before_season: Annotated[Booleans, "case"],
) -> SmoothedResiduals:
    """Make `blend`'s mixture from the leave-one-out residuals of its n training years.

    A year's weight is 1 / (rank + n), ranked by how near its estimate is to the prediction. With
    e the residuals less their weighted mean (the bias), s their std, and z a normal deviate:

        member = prediction + bias + scale * (e + s z)
        scale = (0.98 + 3 / n) * sqrt((1 + max(leverage - 4 / n, 0)) / 2)

    Before the season, the scale is 6% larger.
    """
    count = years.sum(axis=1)
    n = np.maximum(count, 1.0)
    weight = _by_rank(np.abs(estimate - prediction[:, None]), years, count, n)
    total, errors = np.maximum(ordered_sum(weight), 1e-300), observed - estimate
    bias = ordered_sum(weight * errors) / total
    residual = errors - bias[:, None]
    std = np.sqrt(ordered_sum(weight * residual**2) / total)

    excess_leverage = np.maximum(leverage - TYPICAL_LEVERAGE_OVER_YEARS / n, 0.0)
    scale = (WIDENING + WIDENING_OVER_YEARS / n) * np.where(
        before_season, WIDENING_BEFORE_SEASON, 1
    )
    # Shrinking by the kernel's own share of the variance keeps the residuals' variance.
    scale *= np.sqrt((1 + excess_leverage) / (1 + SMOOTHING**2))
    centre = (prediction + bias)[:, None] + scale[:, None] * residual
    spread = np.broadcast_to((SMOOTHING * scale * std)[:, None], centre.shape)
    return SmoothedResiduals(weight, centre, spread, errors)


@kernel("bootstrap.hpp", items="case")
def nearest_residuals(
    x: Annotated[Floats, "case column row"],
    y: Annotated[Floats, "case row"],
    count: Annotated[Int32s, "case"],
    fitted: Annotated[Floats, "case row"],
    model_weight: Annotated[Floats, "case candidate"],
    neighbours: int,
) -> ResampledResiduals:
    """Add to `knn`'s prediction the residuals of the rows nearest to the query, weighted 1 / rank.

    With `neighbours` of 0, it takes the root of their count. With no model, it takes none.
    """
    distance2 = ordered_sum((x - take_last_axis(x, count)[..., None]) ** 2, axis=1)
    distance2 = np.round(distance2 * 1e9)  # years that are equally far tie on every back end
    nearest = np.where((model_weight > 0).any(axis=1), neighbours or np.round(np.sqrt(count)), 0)
    training = np.arange(y.shape[1]) < count[:, None]
    prediction = take_last_axis(fitted, count)
    weight = _by_rank(distance2, training, nearest, np.zeros(len(y)))
    return ResampledResiduals(weight, prediction[:, None] + y - fitted, prediction)


def _by_rank(distance: Floats, training: Booleans, nearest: np.ndarray, offset: Floats) -> Floats:
    """Give the `nearest` training rows 1 / (rank + offset). The earlier row wins a tie."""
    order = np.argsort(np.where(training, distance, np.inf), axis=1, kind="stable")
    rank = np.argsort(order, axis=1) + 1
    return np.where(training & (rank <= nearest[:, None]), 1 / (rank + offset[:, None]), 0.0)
