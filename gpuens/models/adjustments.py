"""How `blend` adjusts its local fits: for a region, for short series, and for dry years."""

from dataclasses import dataclass, replace

import numpy as np

from gpuens.backends.base import Array, Floats
from gpuens.predictors.cases import Cases
from gpuens.predictors.inputs import RegionCorrelations
from gpuens.predictors.region import fold_correlations, standardize

MAX_EXTRAPOLATION = 1.0  # standard deviations beyond the training years

REGION_WEIGHT = 0.5  # at most, of the regional regression beside the site's own
OWN_UNCERTAINTY = 0.15  # the share of a site's squared error that is the fault of its slopes
REGION_RIDGE = 0.05  # on the diagonal of the pooled correlations

MIN_SHORT_YEARS = 8  # of a series
SIGNIFICANT_F = 4.0  # a short series' slope is shrunk by 1 - this / its F statistic

CENSORED_STEPS = 60  # of the EM algorithm
MIN_YEARS_WITH_FLOW = 3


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


def clip_to_training_range(cases: Cases, z: Array, is_training: Array) -> Array:
    """Limit z-scores (case, column, row) to a little beyond the range of the training rows.

    A freak year, or a faulty sensor, must not run a straight line out to an absurd volume.
    """
    xp = cases.xp
    training = xp.where(is_training[:, None, :], z, 0.0)
    lowest = xp.min(training, axis=2, keepdims=True) - MAX_EXTRAPOLATION
    highest = xp.max(training, axis=2, keepdims=True) + MAX_EXTRAPOLATION
    return xp.minimum(xp.maximum(z, lowest), highest)


def with_region(
    cases: Cases,
    fit: Estimates,
    series: Array,
    target: Array,
    region: RegionCorrelations,
    snow_share: Floats,
) -> Estimates:
    """Average in a regression whose slopes come from the region's other sites.

    With R the pooled correlations among the predictors, and r theirs with the target, the slopes
    are (R + 0.05 I)^-1 r. The site itself gives only the means and standard deviations.

    Two regressions that differ by more than the site's own could be wrong are not alike: the
    region may lack the site's best predictor. So its share is at most 0.15 of the site's squared
    errors over the two's squared differences, as in James and Stein's estimator.
    """
    xp, upload, total = cases.xp, cases.backend.to_device, cases.backend.ordered_sum
    matrix, trust = fold_correlations(cases, region)
    own = standardize(cases, series, target, in_forecast_year=True)
    source = cases.backend.to_host(own.source)
    used = (source >= 0) & ~np.isnan(matrix[:, 0, 1:])
    muting = np.where(source < len(cases.inputs.elements), snow_share[:, None], 1.0) * used
    weight = REGION_WEIGHT * trust * used.any(axis=1)

    z = own.z[:, 1:, :]
    z = clip_to_training_range(cases, xp.where(xp.isnan(z), 0.0, z), cases.train)
    slopes = np.zeros(used.shape)
    slopes[weight > 0] = _pooled_slopes(matrix[weight > 0], muting[weight > 0])
    anomaly = cases.backend.ordered_product(upload(slopes[:, None]), z)[:, 0, :]
    regional = own.mean[:, None] + own.std[:, None] * anomaly
    # A training year has had a say in that mean and standard deviation, which is taken out again.
    n = xp.maximum(xp.astype(cases.training_size, xp.float64), 1.0)[:, None]
    left_out = target - (target - regional) / xp.maximum(1 - (1 + anomaly * anomaly) / n, 0.5)

    error = fit.observed - fit.estimate
    difference = xp.where(fit.years, left_out - fit.estimate, 0.0)
    max_share = OWN_UNCERTAINTY * total(error * error) / (total(difference * difference) + 1e-100)
    share = xp.minimum(upload(weight), max_share)[:, None]
    is_source = (source[..., None] == np.arange(series.shape[1])) & used[..., None]
    return replace(
        fit,
        estimate=fit.estimate + share * difference,
        prediction=fit.prediction
        + share[:, 0] * (cases.in_forecast_year(regional) - fit.prediction),
        predictor_weight=(1 - share) * fit.predictor_weight
        + share * upload(1.0 * is_source.any(1)),
    )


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


def with_short_series(cases: Cases, fit: Estimates, series: Array, is_short: Array) -> Estimates:
    """Let each series that `is_short` (case, predictor) correct the errors in the years it covers.

    Over those m years, the errors are regressed on what the series adds to the estimates. The slope
    is shrunk by 1 - 4 / F, so that one which may be luck does nothing. The errors of the other
    years shrink as those of the m years do, under leave-one-out.
    """
    xp, total, names = cases.xp, cases.backend.ordered_sum, cases.inputs.predictor_names
    for position in (names.index(name) for name in cases.inputs.series_names):
        years = fit.years & ~xp.isnan(series[:, position, :]) & is_short[:, position, None]
        m = xp.astype(xp.count_nonzero(years, axis=1), xp.float64)[:, None]

        def mean(values: Array, years: Array = years, m: Array = m) -> Array:
            return total(xp.where(years, values, 0.0))[:, None] / xp.maximum(m, 1.0)

        # The forecast year's column carries the prediction through the same steps.
        is_forecast = (
            cases.backend.to_device(np.arange(cases.years)) == cases.forecast_year[:, None]
        )
        estimate = xp.where(is_forecast, fit.prediction[:, None], fit.estimate)
        x = xp.where(years | is_forecast, series[:, position, :], 0.0)
        x, estimate = xp.where(xp.isnan(x), 0.0, x - mean(x)), estimate - mean(estimate)
        added = x - estimate * mean(x * estimate) / (mean(estimate * estimate) + 1e-300)
        variance = mean(added * added)
        varies = (m >= MIN_SHORT_YEARS) & (variance > 1e-9 * mean(x * x))
        z = xp.where(years | is_forecast, added, 0.0) / xp.sqrt(xp.where(varies, variance, xp.inf))
        z = clip_to_training_range(cases, z[:, None, :], years)[:, 0, :]

        error = fit.observed - fit.estimate
        slope, squared_error = mean(z * error), mean(error * error)
        noise = (squared_error - slope * slope) / xp.maximum(m - 3, 1.0)  # the slope's variance
        trust = xp.maximum(1 - SIGNIFICANT_F * noise / (slope * slope + 1e-300), 0.0)
        trust = xp.where(varies, xp.minimum(trust, 1.0), 0.0)
        left = (error - trust * slope * z) / xp.maximum(
            1 - trust * (1 + z * z) / xp.maximum(m, 1.0), 0.3
        )
        ratio = xp.sqrt(mean(left * left) / (squared_error + 1e-300))
        left = xp.where(years, left, error * ratio)

        is_column = cases.backend.to_device(np.arange(len(names)) == position)
        fit = replace(
            fit,
            estimate=xp.where(trust > 0, fit.observed - left, fit.estimate),
            prediction=fit.prediction + cases.in_forecast_year(trust * slope * z),
            predictor_weight=xp.where(is_column & (trust > 0), trust, fit.predictor_weight),
        )
    return fit


def allow_for_dry_years(cases: Cases, fit: Estimates) -> Estimates:
    """Refit the cases in which some training years had no flow, taking those years as censored.

    A line through zeros is too flat, and its errors too small, to give the right chance of zero.
    So a dry year stands for an unseen value of zero or less, as in Tobin's model. Few cases need
    this, and it runs on the host.
    """
    xp, backend = cases.xp, cases.backend
    dry, wet = (
        xp.count_nonzero(fit.years & flags, axis=1)
        for flags in (fit.observed == 0, fit.observed > 0)
    )
    chosen = backend.to_host((dry > 0) & (wet >= MIN_YEARS_WITH_FLOW)) & ~cases.has_fallen
    if not chosen.any():
        return fit
    years, observed, estimate, prediction = (
        backend.to_host(array).copy()
        for array in (fit.years, fit.observed, fit.estimate, fit.prediction)
    )
    observed[chosen], estimate[chosen], prediction[chosen] = _censored_regression(
        years[chosen], observed[chosen], estimate[chosen], prediction[chosen]
    )
    observed, estimate, prediction = map(backend.to_device, (observed, estimate, prediction))
    return replace(fit, observed=observed, estimate=estimate, prediction=prediction)


def _censored_regression(
    years: np.ndarray, observed: Floats, estimate: Floats, prediction: Floats
) -> tuple[Floats, Floats, Floats]:
    """Fit observed = max(a + b estimate + error, 0) by the EM algorithm, and return new values.

    A dry year takes its expected value, and all errors are then scaled to the fitted variance.
    The slope is at least that of the estimates themselves, since censoring can only flatten it.
    """
    from scipy.special import log_ndtr

    n = years.sum(axis=1, keepdims=True)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.where(years, values, 0.0).cumsum(axis=1)[:, -1:] / n)  # in order

    is_dry, centre = observed <= 0, mean(estimate)
    x, y, hidden_variance = estimate - centre, observed, np.zeros_like(observed)
    floor = 0.01 * mean(observed**2)
    for _ in range(CENSORED_STEPS):
        slope = np.maximum(mean(x * y) / (mean(x * x) + floor * 1e-6), 1.0)
        level = mean(y)
        line = level + slope * x
        std = np.sqrt(np.maximum(mean((y - line) ** 2 + hidden_variance), floor * 1e-4))
        z = np.clip(-line / std, -30, 30)
        mills = np.exp(-z * z / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)  # the inverse Mills ratio
        y = np.where(is_dry, np.minimum(line - std * mills, 0.0), observed)
        hidden_variance = np.where(is_dry, std**2 * (1 - mills * (z + mills)), 0.0)
    error = (y - line) * std / np.sqrt(mean((y - line) ** 2) + floor * 1e-6)
    new_prediction = level + slope * (prediction[:, None] - centre)
    return np.where(years, line + error, 0.0), np.where(years, line, 0.0), new_prediction[:, 0]
