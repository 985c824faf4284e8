"""How `blend` adjusts its estimates, in place: for a region, short series and dry years."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpuens.backends.base import Array, Booleans, Float32s, Floats, Int32s
from gpuens.backends.kernels import UPDATED, kernel
from gpuens.backends.numpy import ordered_sum
from gpuens.models.subset_regressions import clip_to_training_range
from gpuens.predictors.cases import Cases, take_last_axis
from gpuens.predictors.inputs import RegionCorrelations
from gpuens.predictors.region import fold_correlations, standardize

REGION_WEIGHT = 0.5  # at most, of the regional regression beside the site's own
OWN_UNCERTAINTY = 0.15  # the share of a site's squared error that is the fault of its slopes
REGION_RIDGE = 0.05  # on the diagonal of the pooled correlations

MIN_SHORT_YEARS = 8  # of a series
SIGNIFICANT_F = 4.0  # a short series' slope is shrunk by 1 - this / its F statistic

CENSORED_STEPS = 60  # of the EM algorithm
MIN_YEARS_WITH_FLOW = 3
MAX_NORMAL_DEVIATE = 8.0


@dataclass(frozen=True)
class Estimates:
    """A batch's prediction, and each training year's estimate from the other years.

    All are on the transformed scale. The arrays (case, year) are zero outside `years`.
    """

    years: Array  # (case, year): flags of the training years that were fitted
    observed: Array  # (case, year)
    estimate: Array  # (case, year)
    prediction: Array  # (case,)
    predictor_weight: Array  # (case, predictor)


def allow_for_region(
    cases: Cases,
    fit: Estimates,
    series: Array,
    target: Array,
    region: RegionCorrelations,
    snow_share: Floats,
) -> None:
    """Average in a regression whose slopes come from the region's other sites."""
    own = standardize(cases, series, target)
    average_in_region(
        cases.backend,
        *(fit.years, fit.observed, fit.estimate, fit.prediction, fit.predictor_weight),
        *(cases.train, target, cases.forecast_year),
        *(own.z, own.mean, own.std, own.source),
        *fold_correlations(cases, region),
        snow_share,
        len(cases.inputs.elements),
    )


@kernel(
    "adjustments.hpp",
    items="case",
    scratch={
        "system": Annotated[Floats, "worker pooled+4 pooled"],
        "rows": Annotated[Floats, "worker 2 year"],
    },
)
def average_in_region(
    years: Annotated[Booleans, "case year"],
    observed: Annotated[Floats, "case year"],
    estimate: Annotated[Floats, "case year", UPDATED],
    prediction: Annotated[Floats, "case", UPDATED],
    predictor_weight: Annotated[Floats, "case predictor", UPDATED],
    train: Annotated[Booleans, "case year"],
    target: Annotated[Floats, "case year"],
    forecast_year: Annotated[Int32s, "case"],
    z: Annotated[Floats, "case pooled+1 year"],
    mean: Annotated[Floats, "case"],
    std: Annotated[Floats, "case"],
    source: Annotated[Int32s, "case pooled"],
    correlations: Annotated[Float32s, "case pair"],
    trust: Annotated[Float32s, "case"],
    snow_share: Annotated[Floats, "case"],
    station_indices: int,
) -> None:
    """Move the estimates towards the region's regression.

    With R the pooled correlations among the predictors, and r theirs with the target, the slopes
    are (R + 0.05 I)^-1 r. The site itself gives only the means and standard deviations.

    Two regressions that differ by more than the site's own could be wrong are not alike: the
    region may lack the site's best predictor. So its share is at most 0.15 of the site's squared
    errors over the two's squared differences, as in James and Stein's estimator.
    """
    matrix, pairs = np.tile(np.eye(z.shape[1]), (len(z), 1, 1)), np.triu_indices(z.shape[1], 1)
    matrix[:, *pairs] = matrix[:, *pairs[::-1]] = correlations
    used = (source >= 0) & ~np.isnan(matrix[:, 0, 1:])
    muting = np.where(source < station_indices, snow_share[:, None], 1.0) * used
    clipped = clip_to_training_range(np.nan_to_num(z[:, 1:]), train)
    anomaly = ordered_sum(_pooled_slopes(matrix, muting)[..., None] * clipped, axis=1)
    regional = mean[:, None] + std[:, None] * anomaly
    # A training year has had a say in that mean and standard deviation, which is taken out again.
    n = np.maximum(train.sum(axis=1), 1)[:, None]
    left_out = target - (target - regional) / np.maximum(1 - (1 + anomaly**2) / n, 0.5)

    difference = np.where(years, left_out - estimate, 0.0)
    squared_errors = ordered_sum((observed - estimate) ** 2)
    max_share = OWN_UNCERTAINTY * squared_errors / (ordered_sum(difference**2) + 1e-100)
    share = np.minimum(REGION_WEIGHT * trust * used.any(axis=1), max_share)
    is_source = (source[..., None] == np.arange(predictor_weight.shape[1])) & used[..., None]
    estimate += share[:, None] * difference
    prediction += share * (take_last_axis(regional, forecast_year) - prediction)
    predictor_weight += share[:, None] * (is_source.any(axis=1) - predictor_weight)


def _pooled_slopes(matrix: Floats, scale: Floats) -> Floats:
    """Solve each case's ridge regression from correlations (case, 1 + predictor, 1 + predictor).

    Each predictor is first multiplied by its `scale`, and is left out if that is 0. Pairs that come
    from different sites may be at odds, so negative eigenvalues are raised to 0.
    """
    known = np.nan_to_num(matrix)
    values, vectors = np.linalg.eigh(known[:, 1:, 1:] * scale[:, :, None] * scale[:, None, :])
    along = (vectors * (known[:, 0, 1:] * scale)[..., None]).sum(axis=1)
    along /= np.maximum(values, 0.0) + REGION_RIDGE
    return np.asarray(scale * (vectors * along[:, None]).sum(axis=2))


def allow_for_short_series(cases: Cases, fit: Estimates, series: Array, is_short: Array) -> None:
    """Let each series that `is_short` (case, predictor) correct the errors of its own years."""
    correct_by_short_series(
        cases.backend,
        *(fit.years, fit.observed, fit.estimate, fit.prediction, fit.predictor_weight),
        *(cases.forecast_year, series, is_short),
    )


@kernel(
    "adjustments.hpp",
    items="case",
    scratch={
        "row": Annotated[Floats, "worker year"],
        "covered_years": Annotated[Booleans, "worker year"],
    },
)
def correct_by_short_series(
    years: Annotated[Booleans, "case year"],
    observed: Annotated[Floats, "case year"],
    estimate: Annotated[Floats, "case year", UPDATED],
    prediction: Annotated[Floats, "case", UPDATED],
    predictor_weight: Annotated[Floats, "case predictor", UPDATED],
    forecast_year: Annotated[Int32s, "case"],
    series: Annotated[Floats, "case predictor year"],
    is_short: Annotated[Booleans, "case predictor"],
) -> None:
    """Regress the errors of a series' m years on what it adds to the estimates, for each in turn.

    The slope is shrunk by 1 - 4 / F, so that one which may be luck does nothing. The errors of the
    other years shrink as those of the m years do, under leave-one-out.
    """
    # The forecast year's column carries the prediction through the same steps.
    is_forecast = np.arange(years.shape[1]) == forecast_year[:, None]
    for position in np.flatnonzero(is_short.any(axis=0)):
        covered = years & ~np.isnan(series[:, position]) & is_short[:, position, None]
        m = np.maximum(covered.sum(axis=1, keepdims=True), 1)

        def mean(values: Floats, covered: Booleans = covered, m: np.ndarray = m) -> Floats:
            return np.asarray(ordered_sum(np.where(covered, values, 0.0))[:, None] / m)

        fit = np.where(is_forecast, prediction[:, None], estimate)
        x = np.where(covered | is_forecast, series[:, position], 0.0)
        x, fit = np.nan_to_num(x - mean(x)), fit - mean(fit)
        added = x - fit * mean(x * fit) / (mean(fit**2) + 1e-300)
        variance = mean(added**2)
        varies = (m >= MIN_SHORT_YEARS) & (variance > 1e-9 * mean(x**2))
        z = np.where(covered | is_forecast, added, 0.0) / np.sqrt(
            np.where(varies, variance, np.inf)
        )
        z = clip_to_training_range(z[:, None], covered)[:, 0]

        error = observed - estimate
        slope, squared_error = mean(z * error), mean(error**2)
        noise = (squared_error - slope**2) / np.maximum(m - 3, 1)  # the slope's variance
        trust = varies * np.clip(1 - SIGNIFICANT_F * noise / (slope**2 + 1e-300), 0.0, 1.0)
        left = (error - trust * slope * z) / np.maximum(1 - trust * (1 + z**2) / m, 0.3)
        ratio = np.sqrt(mean(left**2) / (squared_error + 1e-300))

        np.copyto(estimate, observed - np.where(covered, left, error * ratio), where=trust > 0)
        prediction += take_last_axis(trust * slope * z, forecast_year)
        np.copyto(predictor_weight[:, position, None], trust, where=trust > 0)


def allow_for_dry_years(cases: Cases, fit: Estimates) -> None:
    """Refit the cases in which some training years had no flow, taking those years as censored."""
    refit_censored(
        cases.backend, fit.years, fit.observed, fit.estimate, fit.prediction, cases.has_fallen
    )


@kernel("adjustments.hpp", items="case", scratch={"rows": Annotated[Floats, "worker 2 year"]})
def refit_censored(
    years: Annotated[Booleans, "case year"],
    observed: Annotated[Floats, "case year", UPDATED],
    estimate: Annotated[Floats, "case year", UPDATED],
    prediction: Annotated[Floats, "case", UPDATED],
    has_fallen: Annotated[Booleans, "case"],
) -> None:
    """Let a dry year stand for an unseen value of zero or less, as in Tobin's model.

    A line through zeros is too flat, and its errors too small, to give the right chance of zero.
    """
    dry, wet = ((years & flags).sum(axis=1) for flags in (observed == 0, observed > 0))
    if (chosen := (dry > 0) & (wet >= MIN_YEARS_WITH_FLOW) & ~has_fallen).any():
        observed[chosen], estimate[chosen], prediction[chosen] = _censored_regression(
            years[chosen], observed[chosen], estimate[chosen], prediction[chosen]
        )


def _censored_regression(
    years: Booleans, observed: Floats, estimate: Floats, prediction: Floats
) -> tuple[Floats, Floats, Floats]:
    """Fit observed = max(a + b estimate + error, 0) by the EM algorithm, and return new values.

    A dry year takes its expected value, and all errors are then scaled to the fitted variance.
    The slope is at least that of the estimates themselves, since censoring can only flatten it.
    """
    from scipy.special import log_ndtr

    n = years.sum(axis=1, keepdims=True)

    def mean(values: Floats) -> Floats:
        return np.asarray(ordered_sum(np.where(years, values, 0.0))[:, None] / n)

    is_dry, centre = observed <= 0, mean(estimate)
    x, y, hidden_variance = estimate - centre, observed, np.zeros_like(observed)
    floor = 0.01 * mean(observed**2)
    for _ in range(CENSORED_STEPS):
        slope = np.maximum(mean(x * y) / (mean(x * x) + floor * 1e-6), 1.0)
        level = mean(y)
        line = level + slope * x
        std = np.sqrt(np.maximum(mean((y - line) ** 2 + hidden_variance), floor * 1e-4))
        z = np.clip(-line / std, -MAX_NORMAL_DEVIATE, MAX_NORMAL_DEVIATE)
        mills = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)  # the inverse Mills ratio
        y = np.where(is_dry, np.minimum(line - std * mills, 0.0), observed)
        hidden_variance = np.where(is_dry, std**2 * (1 - mills * (z + mills)), 0.0)
    error = (y - line) * std / np.sqrt(mean((y - line) ** 2) + floor * 1e-6)
    new_prediction = level + slope * (prediction[:, None] - centre)
    return np.where(years, line + error, 0.0), np.where(years, line, 0.0), new_prediction[:, 0]
