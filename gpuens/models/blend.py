"""`blend`: an average of small, ridged local regressions, with a smoothed residual bootstrap.

docs/methods/blend.md says how the constants were chosen, and what else was tried.
"""

import math
from dataclasses import replace
from typing import ClassVar

from gpuens.backends.base import (
    MAX_PREDICTORS,
    Array,
    Mixture,
    ModelSearch,
    Samples,
    Selection,
    Summary,
)
from gpuens.models.base import Method, MethodResult, search_choices
from gpuens.models.local_regression import at_query, subset_forms, within_width
from gpuens.predictors.candidates import fold_predictors, with_related_merged, with_wetness_index
from gpuens.predictors.cases import Cases, signed_root
from gpuens.predictors.design import Design, build_design

SPANS = (2.0, 20.0)
MAX_SUBSET_SIZE = 3
RIDGE = 2.0  # on the slopes of the standardized predictors
SHARPNESS_PER_YEAR = 0.1  # a longer record favours the best models more strongly
MAX_EXTRAPOLATION = 1.0  # standard deviations beyond the training years
SMOOTHING = 0.7  # the kernel's width, in standard deviations of the residuals
# The choice of stations and models saw every training outcome, which flatters short records most.
WIDENING, WIDENING_OVER_YEARS = 0.97, 2.5
WIDENING_BEFORE_SEASON = 1.08  # errors from weather still to come vary from decade to decade
TYPICAL_LEVERAGE_OVER_YEARS = 4.0  # leave-one-out residuals already include this much


class Blend(Method):
    """The default method, which is gpuens's own. With n training years:

    1. Take the square root of the target, and add a combined index to the predictors.
    2. Keep the 8 strongest predictors. Fit a ridged local linear regression to every subset of
       up to 3 of them, at each of two wide spans.
    3. Average the models' predictions, and their leave-one-out estimates, with weights in
       proportion to (PRESS / best PRESS) ^ (-n / 10).
    4. Draw members about the prediction from the leave-one-out residuals, and square them.
    """

    name: ClassVar[str] = "blend"

    def candidates(self, predictors: int) -> int:
        return _search(min(predictors + 1, MAX_PREDICTORS)).candidates

    def forecast(self, cases: Cases) -> MethodResult:
        predictors = fold_predictors(cases, "sqrt")
        series, target = predictors.series, predictors.target
        if cases.inputs.is_table:
            series, parts = with_related_merged(cases, _sqrt_nonnegative(cases, series), target)
        else:
            series, parts = with_wetness_index(cases, series, target)
        design = build_design(cases, series, target, MAX_PREDICTORS)
        search = _search(design.predictor.shape[1])
        selection = cases.backend.select_models(
            _clip_to_training_range(cases, design),
            search,
            within_width(cases, design, search.forms),
        )
        prediction = at_query(cases, design, selection.average)
        choices = search_choices(cases, design, search, selection, predictors.station_weight, parts)
        mixture = _residual_bootstrap(cases, design.samples, selection, prediction)
        return MethodResult(mixture, prediction, design.width > 0, choices)


def _search(columns: int) -> ModelSearch:
    return ModelSearch(
        subset_forms(columns, MAX_SUBSET_SIZE, (1,)),
        SPANS,
        ridge=RIDGE,
        leave_one_out=True,
        tolerance=math.inf,
        power_per_year=SHARPNESS_PER_YEAR,
    )


def _sqrt_nonnegative(cases: Cases, series: Array) -> Array:
    """Take the root of each column that is never negative in training, to match the target."""
    xp = cases.xp
    is_signed = xp.any((series < 0) & cases.train[:, None, :], axis=2, keepdims=True)
    return xp.where(is_signed, series, signed_root(xp, series))


def _clip_to_training_range(cases: Cases, design: Design) -> Samples:
    """Limit the forecast year's predictors to a little beyond the training years' range.

    A freak year, or a faulty sensor, must not run a straight line out to an absurd volume.
    """
    xp, x = cases.xp, design.samples.x
    training = xp.where(design.is_training[:, None, :], x, 0.0)
    lowest = xp.min(training, axis=2, keepdims=True) - MAX_EXTRAPOLATION
    highest = xp.max(training, axis=2, keepdims=True) + MAX_EXTRAPOLATION
    return replace(design.samples, x=xp.minimum(xp.maximum(x, lowest), highest))


def _residual_bootstrap(
    cases: Cases, samples: Samples, selection: Selection, prediction: Array
) -> Mixture:
    """Make a mixture with one normal component for each training year's leave-one-out residual.

    A year's weight is 1 / (rank + n), ranked by how near its estimate is to the prediction. With
    e the residuals less their weighted mean (the bias), s their std, and z a normal deviate:

        member = prediction + bias + scale * (e + 0.7 s z)
        scale = (0.97 + 2.5 / n) * sqrt((1 + max(leverage - 4 / n, 0)) / (1 + 0.7^2))

    Before the season, the scale is 8% larger.
    """
    xp, backend = cases.xp, cases.backend
    n = xp.maximum(xp.astype(samples.count, xp.float64), 1.0)
    weight = backend.neighbour_weights(
        distance=xp.abs(selection.average - prediction[:, None]),
        count=samples.count,
        nearest=xp.where(xp.any(selection.weight > 0, axis=1), samples.count, 0),
        offset=n,
    )
    total = xp.maximum(backend.ordered_sum(weight), 1e-300)
    residual = samples.y - selection.average
    bias = backend.ordered_sum(weight * residual) / total
    residual = residual - bias[:, None]
    std = xp.sqrt(backend.ordered_sum(weight * residual * residual) / total)

    leverage = backend.ordered_sum(selection.weight * selection.summary[..., Summary.LEVERAGE])
    excess_leverage = xp.maximum(leverage - TYPICAL_LEVERAGE_OVER_YEARS / n, 0.0)
    # Shrinking by the kernel's own share of the variance keeps the residuals' variance.
    scale = (WIDENING + WIDENING_OVER_YEARS / n) * xp.sqrt(
        (1 + excess_leverage) / (1 + SMOOTHING**2)
    )
    is_early = backend.to_device(cases.per_case(cases.inputs.before_season[..., None]))
    scale = xp.where(is_early, WIDENING_BEFORE_SEASON * scale, scale)
    centre = (prediction + bias)[:, None] + scale[:, None] * residual
    spread = xp.broadcast_to((SMOOTHING * scale * std)[:, None], centre.shape)
    return Mixture(weight, centre, spread, "sqrt")
