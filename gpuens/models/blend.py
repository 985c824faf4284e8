"""`blend`: an average of small, ridged local regressions, with a smoothed residual bootstrap.

docs/methods.md says how the constants were chosen, and what else was tried.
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
RIDGE = 2.0
SHARPNESS_PER_YEAR = 0.1
MAX_EXTRAPOLATION = 1.0  # standard deviations beyond the training years
SMOOTHING = 0.7  # the kernel's width, in standard deviations of the residuals
# The choice of stations and models saw every training outcome, which flatters short records most.
WIDENING, WIDENING_OVER_YEARS = 0.97, 2.5
WIDENING_BEFORE_SEASON = 1.08  # errors from weather still to come vary from decade to decade
USUAL_LEVERAGE_OVER_YEARS = 4.0  # leave-one-out residuals already hold this much


class Blend(Method):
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
        mixture = _bootstrap(cases, design.samples, selection, prediction)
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
    """Amounts go on the target's scale; a column that has been negative is not an amount."""
    xp = cases.xp
    is_signed = xp.any((series < 0) & cases.train[:, None, :], axis=2, keepdims=True)
    return xp.where(is_signed, series, signed_root(xp, series))


def _clip_to_training_range(cases: Cases, design: Design) -> Samples:
    """A freak year, or a faulty sensor, must not run a straight line out to an absurd volume."""
    xp, x = cases.xp, design.samples.x
    seen = xp.where(design.is_training[:, None, :], x, 0.0)
    least = xp.min(seen, axis=2, keepdims=True) - MAX_EXTRAPOLATION
    most = xp.max(seen, axis=2, keepdims=True) + MAX_EXTRAPOLATION
    return replace(design.samples, x=xp.minimum(xp.maximum(x, least), most))


def _bootstrap(cases: Cases, samples: Samples, selection: Selection, prediction: Array) -> Mixture:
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
    unusual = xp.maximum(leverage - USUAL_LEVERAGE_OVER_YEARS / n, 0.0)
    # Shrinking by the kernel's own share of the variance keeps the residuals' variance.
    scale = (WIDENING + WIDENING_OVER_YEARS / n) * xp.sqrt((1 + unusual) / (1 + SMOOTHING**2))
    is_early = backend.to_device(cases.per_case(cases.inputs.before_season[..., None]))
    scale = xp.where(is_early, WIDENING_BEFORE_SEASON * scale, scale)
    centre = (prediction + bias)[:, None] + scale[:, None] * residual
    spread = xp.broadcast_to((SMOOTHING * scale * std)[:, None], centre.shape)
    return Mixture(weight, centre, spread, "sqrt")
