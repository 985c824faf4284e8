"""`pcr`: regression on principal components, after Garen (1992)."""

from typing import ClassVar

import numpy as np

from gpuens.backends.base import Array, Transform
from gpuens.models.base import Method, MethodResult
from gpuens.models.choices import by_series, predictor_choices
from gpuens.models.local_regression import at_query
from gpuens.models.ols import Prediction
from gpuens.predictors.candidates import direct_series
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import MIN_SHARE_OF_YEARS, Design, build_design
from gpuens.predictors.inputs import Inputs
from gpuens.predictors.stations import at_sites, for_target_period

MAX_DERIVED_VARIABLES = 12
MAX_TABLE_VARIABLES = 48
MAX_COMPONENTS = 6
MIN_T = 1.2  # the t statistic that a component's slope must exceed
MIN_EIGENVALUE = 1e-8  # of the correlation matrix


class PrincipalComponents(Method):
    """Regression on the leading principal components of the predictors, after Garen (1992).

    Components join in order, up to 6, while |t| > 1.2 for the newest one's slope. The model kept
    is the largest in which every variable's coefficient has the sign of its correlation with the
    target, or else the first component alone. With k components, a member is
    prediction + t * s * sqrt(1 + 1/n + sum(score^2 / the component's sum of squares)), where s is
    the standard error, and t is Student's on n - k - 1 degrees of freedom.
    """

    name: ClassVar[str] = "pcr"

    transform: Transform = "none"

    def extra_doubles_per_case(self, inputs: Inputs) -> int:
        return 6 * len(inputs.elements) * int(inputs.site_station.shape[1]) * len(inputs.years)

    def forecast(self, cases: Cases) -> MethodResult:
        xp, inputs = cases.xp, cases.inputs
        series, slots = _variables(cases)
        target = cases.transformed_target(self.transform)
        max_variables = MAX_TABLE_VARIABLES if inputs.is_table else MAX_DERIVED_VARIABLES
        design = build_design(cases, series, target, max_variables)
        # An eigensolver's last bits depend on the matrix's size, which must not vary by batch.
        size = min(max_variables, series.shape[1]) if inputs.is_table else max_variables
        prediction = _regress(cases, design, size)

        used, stations = by_series(cases, design, series.shape[1]), None
        if station_columns := len(inputs.elements) * slots:
            # An element counts as used if any of its stations is.
            stations = xp.reshape(used[:, :station_columns], (cases.count, -1, slots))
            parts = [xp.max(stations, axis=2)]
            if inputs.direct_names:
                parts.append(used[:, station_columns:])
            used = xp.concat(parts, axis=1)
        return MethodResult(
            prediction.mixture(cases, self.transform),
            prediction.centre,
            design.width,
            predictor_choices(cases, design.count, used, stations),
        )


def _variables(cases: Cases) -> tuple[Array, int]:
    """Return the variables (case, variable, year), and the number of station slots.

    They are every element of every station with a long record, and then the direct predictors.
    """
    xp, inputs = cases.xp, cases.inputs
    if not inputs.elements:
        return direct_series(cases), 0
    readings = xp.permute_dims(at_sites(cases, inputs.readings), (0, 2, 3, 1, 4))
    shape = readings.shape[2:]
    readings = xp.broadcast_to(readings[:, :, None, ...], (*cases.shape, *shape))
    series = for_target_period(cases, xp.reshape(readings, (cases.count, *shape)))
    series = xp.reshape(series, (cases.count, -1, cases.years))
    years = xp.count_nonzero(~xp.isnan(series) & cases.train[:, None, :], axis=2)
    years = xp.where(xp.isnan(cases.in_forecast_year(series)), 0.0, xp.astype(years, xp.float64))
    is_long = years >= MIN_SHARE_OF_YEARS * xp.max(years, axis=1, keepdims=True)
    series = xp.where(is_long[..., None], series, xp.nan)
    parts = [series, direct_series(cases)] if inputs.direct_names else [series]
    return xp.concat(parts, axis=1), shape[1]


def _regress(cases: Cases, design: Design, size: int) -> Prediction:
    """Add components one at a time, and keep each case's last model with sensible signs.

    Components are orthogonal, so each one's slope is independent of the others, and adding it
    only updates the coefficients, the RSS and the leverage. `size` is the matrix's padded size.
    """
    xp, backend, samples = cases.xp, cases.backend, design.samples
    product, total = backend.ordered_product, backend.ordered_sum
    is_training = backend.to_device(np.arange(samples.y.shape[1])) < samples.count[:, None]
    padding = backend.to_device(np.eye(size, samples.x.shape[1]))
    padded = product(xp.broadcast_to(padding, (cases.count, *padding.shape)), samples.x)
    x, at = xp.where(is_training[:, None, :], padded, 0.0), at_query(cases, design, padded)
    n = xp.maximum(xp.astype(samples.count, xp.float64), 3.0)
    mean = total(xp.where(is_training, samples.y, 0.0)) / n
    y = xp.where(is_training, samples.y - mean[:, None], 0.0)
    covariance = product(x, y[..., None])[..., 0]
    eigenvalues, loadings = xp.linalg.eigh(product(x, xp.permute_dims(x, (0, 2, 1))))

    is_growing, rss, leverage = design.width > 0, total(y * y), 1 / n
    coefficients, kept = xp.zeros_like(at), Prediction(mean, mean, n, is_growing)
    for count in range(1, min(MAX_COMPONENTS, size) + 1):
        loading, eigenvalue = loadings[..., size - count], eigenvalues[:, size - count]
        exists = eigenvalue > MIN_EIGENVALUE * n
        eigenvalue = xp.where(exists, eigenvalue, xp.inf)
        score_covariance = total(loading * covariance)
        slope, df = score_covariance / eigenvalue, n - count - 1
        explained = slope * score_covariance
        rss = xp.maximum(rss - explained, 0.0)
        coefficients = coefficients + slope[:, None] * loading
        leverage = leverage + total(loading * at) ** 2 / eigenvalue
        accepted = is_growing
        if count > 1:
            is_growing = is_growing & exists & (df >= 3) & (explained * df > MIN_T**2 * rss)
            accepted = is_growing & xp.all(coefficients * covariance >= 0, axis=1)
        scale = xp.sqrt(rss / xp.maximum(df, 1.0) * (1 + leverage))
        kept = Prediction(
            xp.where(accepted, mean + total(coefficients * at), kept.centre),
            xp.where(accepted, scale, kept.scale),
            xp.where(accepted, df, kept.df),
            kept.fitted,
        )
    return kept
