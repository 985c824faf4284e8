"""`blend`: an average of small ridge regressions, with a smoothed k-NN residual bootstrap.

docs/methods/blend.md gives the equations, and says how the constants were chosen.
"""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np

from gpuens.backends.base import Array, Booleans, Floats, Int32s, Mixture
from gpuens.backends.kernels import kernel
from gpuens.data.calendar import days_before, months_and_days
from gpuens.models.adjustments import (
    Estimates,
    allow_for_dry_years,
    allow_for_region,
    allow_for_short_series,
)
from gpuens.models.base import Method, MethodResult
from gpuens.models.bootstrap import smooth_residuals
from gpuens.models.choices import by_series, predictor_choices
from gpuens.models.subset_regressions import average_regressions, subset_table
from gpuens.predictors.candidates import fold_predictors, with_combined_index
from gpuens.predictors.cases import Cases, signed_root, take_last_axis
from gpuens.predictors.design import MIN_SHARE_OF_YEARS, choose_predictors
from gpuens.predictors.flow import WINTER_PREDICTORS

SPAN = 10_000.0  # so wide that the years' weights differ by under 0.5%, and are taken as equal
MAX_PREDICTORS = 10
FULL_SNOW_DAY = 92  # of the water year: from 1 January the stations count in full
SNOW_POWER = 2
MIN_SNOW_SHARE = 0.5  # for a station index to choose the training years, which is from 6 December


class Blend(Method):
    """The default method, which is gpuens's own. With n training years:

    1. Take the square root of the target, and add a combined index to the predictors.
    2. Keep the 10 strongest predictors. Fit a ridged linear regression, with a span so wide that
       all years weigh the same, to every subset of up to 3 of them.
    3. Average the models' predictions, and their leave-one-out estimates, with weights in
       proportion to (PRESS / best PRESS) ^ (-n / 10).
    4. Adjust those for the region, for series with short records, and for years with no flow.
    5. Spread the members about the prediction as the leave-one-out residuals of the most similar
       years are, and square them.
    """

    name: ClassVar[str] = "blend"
    takes_winter_flow: ClassVar[bool] = True
    learns_from_region: ClassVar[bool] = True

    def forecast(self, cases: Cases) -> MethodResult:
        inputs, backend, snow_share = cases.inputs, cases.backend, _snow_share(cases)
        predictors = fold_predictors(cases, "sqrt")
        target, prepared = predictors.target, _prepared(cases, predictors.series, snow_share)
        combined = with_combined_index(cases, prepared.long_series, target)
        chosen = choose_predictors(cases, combined.candidates, target, MAX_PREDICTORS)
        average = average_regressions(
            backend,
            combined.candidates,
            target,
            cases.forecast_year,
            chosen.predictor,
            chosen.years,
            combined.parts,
            snow_share,
            len(inputs.elements),
            subset_table(chosen.predictor.shape[1]),
        )
        weight = by_series(
            cases, chosen, len(inputs.predictor_names), average.column_weight, combined.parts
        )
        choices = predictor_choices(cases, chosen.count, weight, predictors.station_weight)
        choices |= {"span": np.full(cases.count, SPAN), "degree": np.ones(cases.count, np.int8)}

        fit = Estimates(
            chosen.years, average.observed, average.estimate, average.prediction, weight
        )
        if inputs.region:
            allow_for_region(cases, fit, prepared.series, target, inputs.region, snow_share)
        if inputs.series_names:
            allow_for_short_series(cases, fit, prepared.series, prepared.is_short)
        allow_for_dry_years(cases, fit)
        spread = smooth_residuals(
            backend,
            fit.years,
            fit.observed,
            fit.estimate,
            fit.prediction,
            average.leverage,
            cases.per_case(inputs.before_season[..., None]),
        )
        mixture = Mixture(spread.weight, spread.centre, spread.spread, "sqrt")
        return MethodResult(mixture, fit.prediction, chosen.width, choices, errors=spread.errors)


@dataclass(frozen=True)
class Prepared:
    """The predictors as `blend` takes them."""

    series: Annotated[Floats, "case predictor year"]
    long_series: Annotated[Floats, "case predictor year"]  # with the short ones blanked
    is_short: Annotated[Booleans, "case predictor"]


def _snow_share(cases: Cases) -> Floats:
    """Say how much the stations count on each case's issue date, from 0 to 1, on the host."""
    days_over = days_before(2001, *months_and_days(cases.inputs.issues))
    return cases.per_case(np.minimum(days_over / FULL_SNOW_DAY, 1.0)[:, None] ** SNOW_POWER)


def _prepared(cases: Cases, series: Array, snow_share: Floats) -> Prepared:
    inputs, names = cases.inputs, cases.inputs.predictor_names
    is_series = np.array([name in inputs.series_names for name in names])
    return prepare_series(
        cases.backend,
        series,
        cases.train,
        cases.training_size,
        cases.forecast_year,
        is_autumn=snow_share < MIN_SNOW_SHARE,
        is_amount=is_series | inputs.is_table,
        is_gauged=np.array([name in WINTER_PREDICTORS for name in names]),
        is_series=is_series,
        natural_flow=names.index("flow_last_month") if "flow_last_month" in names else -1,
        station_indices=len(inputs.elements),
    )


@kernel("blend.hpp", items="case")
def prepare_series(
    given: Annotated[Floats, "case predictor year"],
    train: Annotated[Booleans, "case year"],
    training_size: Annotated[Int32s, "case"],
    forecast_year: Annotated[Int32s, "case"],
    is_autumn: Annotated[Booleans, "case"],
    is_amount: Annotated[Booleans, "predictor"],
    is_gauged: Annotated[Booleans, "predictor"],
    is_series: Annotated[Booleans, "predictor"],
    natural_flow: int,
    station_indices: int,
) -> Prepared:
    """Suit the series to `blend`. The first are station indices, and `natural_flow` may be -1."""
    training = train[:, None]

    def known_years(series: Floats) -> Floats:
        """Count the training years of each series that has the forecast year; others get -1."""
        years = (~np.isnan(series) & training).sum(axis=2)
        return np.where(np.isnan(take_last_axis(series, forecast_year)), -1.0, years)

    # The user's own predictors are rooted, to match the target, if no training year's is negative.
    # Those that gpuens derives are roots already.
    is_rooted = is_amount[:, None] & ~((given < 0) & training).any(axis=2, keepdims=True)
    series = np.where(is_rooted, signed_root(given), given)

    # Natural flow for the last month says how wet the basin is, as the gauge's winter predictors
    # do, and a gauge's flow may be a dam's releases.
    if natural_flow >= 0:
        has_natural = known_years(given)[:, natural_flow] >= MIN_SHARE_OF_YEARS * training_size
        series[has_natural[:, None] & is_gauged] = np.nan

    # In autumn, which stations qualify changes from day to day. A muted index from a few short
    # records would still cost the regression its other years, so its gaps take its mean, 0.
    indices = series[:, :station_indices]
    indices[is_autumn[:, None, None] & training & np.isnan(indices)] = 0.0

    # A series is short if it has under 80% of the years of the longest predictor.
    years = known_years(series)
    is_short = is_series & (years >= 0) & (years < MIN_SHARE_OF_YEARS * years.max(axis=1)[:, None])
    return Prepared(series, np.where(is_short[..., None], np.nan, series), is_short)
