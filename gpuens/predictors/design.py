"""Each case's regression problem: complete, standardized, and packed for the kernels."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpuens.backends.base import NEGLIGIBLE_VARIANCE, Array, Booleans, Floats, Int32s, Samples
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_sum
from gpuens.predictors.cases import Cases, take_last_axis
from gpuens.predictors.correlation import Correlation, correlate

MIN_REGRESSION_YEARS = 10
MIN_SHARE_OF_YEARS = 0.8  # of the strongest predictor's training years


@dataclass(frozen=True)
class CompleteCases:
    """Each case's predictors, and the training years that have all of them."""

    predictor: Annotated[Int32s, "case column"]  # which series each is, strongest first; then -1
    width: Annotated[Int32s, "case"]  # the number of predictors
    years: Annotated[Booleans, "case year"]
    count: Annotated[Int32s, "case"]  # of those years


@dataclass(frozen=True)
class Design(CompleteCases):
    """With each case's design matrix: its training rows, then a row for the forecast year."""

    samples: Samples


@dataclass(frozen=True)
class PackedRows:
    """The rows after a case's training years all hold its forecast year, whose y is zero."""

    x: Annotated[Floats, "case column row"]
    y: Annotated[Floats, "case row"]


def choose_predictors(
    cases: Cases, series: Array, target: Array, max_predictors: int
) -> CompleteCases:
    """Choose among the series (case, predictor, year). Their gaps are never filled."""
    columns = min(max_predictors, series.shape[1])
    return choose_complete_cases(
        cases.backend, series, cases.train, target, cases.forecast_year, columns
    )


def build_design(cases: Cases, series: Array, target: Array, max_predictors: int) -> Design:
    """Choose each case's predictors and training years, and standardize them for the local fits."""
    chosen = choose_predictors(cases, series, target, max_predictors)
    rows = pack_rows(
        cases.backend,
        series,
        target,
        cases.forecast_year,
        chosen.predictor,
        chosen.years,
        cases.max_training_years + 1,
    )
    return Design(**vars(chosen), samples=Samples(rows.x, rows.y, chosen.count))


def usable_predictors(series: Floats, forecast_year: Int32s, fit: Correlation) -> Booleans:
    """Flag the series (case, predictor) that vary, are long enough, and have the forecast year.

    A forecast year of -1 is none, and excludes no series.
    """
    is_known = ~np.isnan(take_last_axis(series, forecast_year)) | (forecast_year < 0)[:, None]
    return np.asarray(fit.varies & (fit.years >= MIN_REGRESSION_YEARS) & is_known)


@kernel("design.hpp", items="case", scratch={"strength": Annotated[Floats, "worker predictor"]})
def choose_complete_cases(
    series: Annotated[Floats, "case predictor year"],
    train: Annotated[Booleans, "case year"],
    target: Annotated[Floats, "case year"],
    forecast_year: Annotated[Int32s, "case"],
    column: int,
) -> CompleteCases:
    """Choose predictors, and the training years that have all of them (complete-case analysis).

    The strongest usable predictor sets the years. The others are tried in order of strength, and
    each joins if the years that it shares with those chosen so far are at least 80% of the
    strongest one's, and at least 10. With 20 training years, strongest first:

        predictor   lacks years   years left
        swe         none          20           sets the minimum at 16
        precip      1 to 3        17           joins
        flow        19 and 20     15           is passed over
        soil        1 to 4        16           joins
    """
    fit = correlate(series, train, target)
    usable = usable_predictors(series, forecast_year, fit)
    # Strength is |r| less one standard error, so that a short record does not lead by luck. It is
    # rounded, so that columns which repeat each other tie on every back end.
    strength = np.abs(fit.r) - (1 - fit.r**2) / np.sqrt(np.maximum(fit.years - 3, 1.0))
    order = np.argsort(np.where(usable, np.round(-1e9 * strength), np.inf), axis=1, kind="stable")

    case, present = np.arange(len(series)), ~np.isnan(series) & train[:, None]
    years = present[case, order[:, 0]] & usable.any(axis=1, keepdims=True)
    min_years = np.maximum(MIN_SHARE_OF_YEARS * years.sum(axis=1), MIN_REGRESSION_YEARS)
    predictor, width = np.full((len(series), column), -1, np.int32), np.zeros(len(series), np.int32)
    for candidate in order.T:
        shared = years & present[case, candidate]
        joins = usable[case, candidate] & (shared.sum(axis=1) >= min_years) & (width < column)
        years[joins], predictor[joins, width[joins]] = shared[joins], candidate[joins]
        width += joins
    return CompleteCases(predictor, width, years, years.sum(axis=1, dtype=np.int32))


@kernel("design.hpp", items="case", scratch={"year_of_row": Annotated[Int32s, "worker row"]})
def pack_rows(
    series: Annotated[Floats, "case predictor year"],
    target: Annotated[Floats, "case year"],
    forecast_year: Annotated[Int32s, "case"],
    predictor: Annotated[Int32s, "case column"],
    years: Annotated[Booleans, "case year"],
    row: int,
) -> PackedRows:
    """Gather the chosen predictors, standardized, and the target into rows with no gaps."""
    year = np.argsort(~years, axis=1, kind="stable")[:, :row]
    year = np.where(np.arange(row) < years.sum(axis=1)[:, None], year, forecast_year[:, None])
    x = np.take_along_axis(standardized_columns(series, predictor, years), year[:, None], axis=2)
    return PackedRows(x, np.take_along_axis(target, year, axis=1))


def standardized_columns(series: Floats, predictor: Int32s, years: Booleans) -> Floats:
    """Take the chosen series (case, column, year), as z-scores of the flagged years.

    A column that is constant, or whose predictor is -1, is zero.
    """
    x = np.take_along_axis(series, predictor[..., None], axis=1)
    x = np.where(predictor[..., None] >= 0, x, 0.0)
    n = np.maximum(years.sum(axis=1), 2)[:, None]
    mean = ordered_sum(np.where(years[:, None], x, 0.0)) / n
    x -= mean[..., None]
    variance = ordered_sum(np.where(years[:, None], x * x, 0.0)) / (n - 1)
    varies = variance > NEGLIGIBLE_VARIANCE * mean**2
    return np.asarray(x / np.sqrt(np.where(varies, variance, np.inf))[..., None])
