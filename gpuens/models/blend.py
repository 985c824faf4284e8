"""`blend`: an average of small, ridged local regressions, with a smoothed residual bootstrap.

docs/methods/blend.md gives the equations, and says how the constants were chosen.
"""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np

from gpuens.backends.base import Array, Mixture, ModelSearch, Samples, Summary
from gpuens.data.calendar import days_before, months_and_days
from gpuens.models.adjustments import (
    Estimates,
    allow_for_dry_years,
    clip_to_training_range,
    with_region,
    with_short_series,
)
from gpuens.models.base import Method, MethodResult, search_choices
from gpuens.models.bootstrap import neighbour_weights
from gpuens.models.local_regression import at_query, subset_forms, within_width
from gpuens.predictors.candidates import (
    fold_predictors,
    preferring_natural_flow,
    short_series,
    with_related_merged,
    with_wetness_index,
)
from gpuens.predictors.cases import Cases, signed_root
from gpuens.predictors.design import Design, build_design

SPANS = (20.0,)
MAX_PREDICTORS = 10
MAX_SUBSET_SIZE = 3
RIDGE = 1.0  # on the slopes of the standardized predictors
SHARPNESS_PER_YEAR = 0.1  # a longer record favours the best models more strongly
FULL_SNOW_DAY = 92  # of the water year: from 1 January the stations count in full
SNOW_POWER = 2
MIN_SNOW_SHARE = 0.5  # for a station index to choose the training years, which is from 6 December
SMOOTHING = 1.0  # the kernel's width, in standard deviations of the residuals
# The choice of stations and models saw every training outcome, which flatters short records most.
WIDENING, WIDENING_OVER_YEARS = 0.98, 3.0
WIDENING_BEFORE_SEASON = 1.06  # errors from weather still to come vary from decade to decade
TYPICAL_LEVERAGE_OVER_YEARS = 4.0  # leave-one-out residuals already include this much


class Blend(Method):
    """The default method, which is gpuens's own. With n training years:

    1. Take the square root of the target, and add a combined index to the predictors.
    2. Keep the 10 strongest predictors. Fit a ridged local linear regression, with a wide span, to
       every subset of up to 3 of them.
    3. Average the models' predictions, and their leave-one-out estimates, with weights in
       proportion to (PRESS / best PRESS) ^ (-n / 10).
    4. Adjust those for the region, for series with short records, and for years with no flow.
    5. Spread the members about the prediction as the leave-one-out residuals are, and square them.
    """

    name: ClassVar[str] = "blend"
    takes_winter_flow: ClassVar[bool] = True
    learns_from_region: ClassVar[bool] = True

    def candidates(self, predictors: int) -> int:
        return _search(min(predictors + 1, MAX_PREDICTORS)).candidates

    def forecast(self, cases: Cases) -> MethodResult:
        xp, inputs, backend = cases.xp, cases.inputs, cases.backend
        predictors = fold_predictors(cases, "sqrt")
        series, target = _with_amounts_rooted(cases, predictors.series), predictors.target
        series = _with_autumn_gaps_filled(cases, preferring_natural_flow(cases, series))
        is_short = short_series(cases, series)
        long_series = series if is_short is None else xp.where(is_short[..., None], xp.nan, series)
        if inputs.is_table:
            candidates, parts = with_related_merged(cases, long_series, target)
        else:
            candidates, parts = with_wetness_index(cases, long_series, target)
        design = build_design(cases, candidates, target, MAX_PREDICTORS)
        search = _search(design.predictor.shape[1])
        selection = backend.select_models(
            _samples(cases, design, parts), search, within_width(cases, design, search.forms)
        )
        choices = search_choices(cases, design, search, selection, predictors.station_weight, parts)

        years = design.years & xp.any(selection.weight > 0, axis=1)[:, None]
        row = xp.maximum(xp.cumulative_sum(xp.astype(years, xp.int64), axis=1) - 1, 0)
        fit = Estimates(
            years=years,
            observed=xp.where(years, target, 0.0),
            estimate=xp.where(years, xp.take_along_axis(selection.average, row, axis=1), 0.0),
            prediction=at_query(cases, design, selection.average),
            predictor_weight=choices["predictor_weight"],
        )
        if inputs.region:
            fit = with_region(cases, fit, series, target, inputs.region, _snow_share(cases))
        if is_short is not None:
            fit = with_short_series(cases, fit, series, is_short)
        fit = allow_for_dry_years(cases, fit)
        leverage = backend.ordered_sum(selection.weight * selection.summary[..., Summary.LEVERAGE])
        return MethodResult(
            _residual_bootstrap(cases, fit, leverage),
            fit.prediction,
            design.width > 0,
            choices | {"predictor_weight": fit.predictor_weight},
            errors=fit.observed - fit.estimate,
        )


def _search(columns: int) -> ModelSearch:
    return ModelSearch(
        subset_forms(columns, MAX_SUBSET_SIZE, (1,)),
        SPANS,
        ridge=RIDGE,
        leave_one_out=True,
        tolerance=math.inf,
        power_per_year=SHARPNESS_PER_YEAR,
    )


def _with_amounts_rooted(cases: Cases, series: Array) -> Array:
    """Take the root of the user's own predictors, to match the target, if they are never negative.

    Only the training years decide. The predictors that gpuens derives are roots already.
    """
    xp, inputs = cases.xp, cases.inputs
    if not (inputs.is_table or inputs.series_names):
        return series
    is_derived = ~np.isin(inputs.predictor_names, inputs.series_names) & (not inputs.is_table)
    is_signed = xp.any((series < 0) & cases.train[:, None, :], axis=2, keepdims=True)
    is_kept = is_signed | cases.backend.to_device(is_derived[:, None])
    return xp.where(is_kept, series, signed_root(xp, series))


def _snow_share(cases: Cases) -> np.ndarray:
    """Say how much the stations count on each case's issue date, from 0 to 1, on the host."""
    days_over = days_before(2001, *months_and_days(cases.inputs.issues))
    return np.asarray(np.minimum(days_over / FULL_SNOW_DAY, 1.0)[cases.issue] ** SNOW_POWER)


def _with_autumn_gaps_filled(cases: Cases, series: Array) -> Array:
    """Put the mean, 0, in the training years that a station index lacks in autumn.

    Which stations qualify changes from day to day then. A muted index from a few short records
    would still cost the regression its other years, and the forecast would jump.
    """
    xp, is_early = cases.xp, _snow_share(cases) < MIN_SNOW_SHARE
    if not (cases.inputs.elements and is_early.any()):
        return series
    is_station = np.arange(series.shape[1]) < len(cases.inputs.elements)
    is_filled = cases.backend.to_device(is_early[:, None] & is_station)[..., None]
    return xp.where(is_filled & cases.train[:, None, :] & xp.isnan(series), 0.0, series)


def _samples(cases: Cases, design: Design, parts: Array) -> Samples:
    """Clip the forecast year's predictors, and mute the stations in autumn.

    Autumn's snow is a sliver of the winter's, and among a hundred stations some match the target
    by luck. A column that is scaled by s has its ridge raised by 1 / s^2, so its slope shrinks.
    """
    xp, inputs, share = cases.xp, cases.inputs, _snow_share(cases)
    x = clip_to_training_range(cases, design.samples.x, design.is_training)
    stations = len(inputs.elements)
    if stations and share.min() < 1:
        is_index = (design.predictor == parts.shape[1]) & xp.any(parts[:, :stations], axis=1)[
            :, None
        ]
        is_muted = (design.predictor < stations) | is_index
        x = x * xp.where(is_muted, cases.backend.to_device(share[:, None]), 1.0)[..., None]
    return replace(design.samples, x=x)


def _residual_bootstrap(cases: Cases, fit: Estimates, leverage: Array) -> Mixture:
    """Make a mixture with one normal component for each training year's leave-one-out residual.

    A year's weight is 1 / (rank + n), ranked by how near its estimate is to the prediction. With
    e the residuals less their weighted mean (the bias), s their std, and z a normal deviate:

        member = prediction + bias + scale * (e + s z)
        scale = (0.98 + 3 / n) * sqrt((1 + max(leverage - 4 / n, 0)) / 2)

    Before the season, the scale is 6% larger.
    """
    xp, backend = cases.xp, cases.backend
    count = xp.astype(xp.count_nonzero(fit.years, axis=1), xp.int32)
    n = xp.maximum(xp.astype(count, xp.float64), 1.0)
    weight = neighbour_weights(
        backend,
        distance=xp.where(fit.years, xp.abs(fit.estimate - fit.prediction[:, None]), xp.inf),
        count=xp.full_like(count, cases.years),
        nearest=count,
        offset=n,
    )
    total = xp.maximum(backend.ordered_sum(weight), 1e-300)
    residual = fit.observed - fit.estimate
    bias = backend.ordered_sum(weight * residual) / total
    residual = residual - bias[:, None]
    std = xp.sqrt(backend.ordered_sum(weight * residual * residual) / total)

    excess_leverage = xp.maximum(leverage - TYPICAL_LEVERAGE_OVER_YEARS / n, 0.0)
    # Shrinking by the kernel's own share of the variance keeps the residuals' variance.
    scale = (WIDENING + WIDENING_OVER_YEARS / n) * xp.sqrt(
        (1 + excess_leverage) / (1 + SMOOTHING**2)
    )
    is_early = backend.to_device(cases.per_case(cases.inputs.before_season[..., None]))
    scale = xp.where(is_early, WIDENING_BEFORE_SEASON * scale, scale)
    centre = (fit.prediction + bias)[:, None] + scale[:, None] * residual
    spread = xp.broadcast_to((SMOOTHING * scale * std)[:, None], centre.shape)
    return Mixture(weight, centre, spread, "sqrt")
