"""`pcr`: regression on principal components, after Garen (1992)."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np

from gpuens.backends.base import Booleans, Floats, Int32s, Transform
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_product, ordered_sum
from gpuens.models.base import Method, MethodResult
from gpuens.models.choices import predictor_choices
from gpuens.models.ols import Prediction
from gpuens.predictors.candidates import direct_series
from gpuens.predictors.cases import Cases, take_last_axis
from gpuens.predictors.design import MIN_SHARE_OF_YEARS, choose_complete_cases, standardized_columns
from gpuens.predictors.inputs import Inputs
from gpuens.predictors.readings import suited_elements

MAX_DERIVED_VARIABLES = 12
MAX_TABLE_VARIABLES = 48
MAX_COMPONENTS = 6
MIN_T = 1.2  # the t statistic that a component's slope must exceed
MIN_EIGENVALUE = 1e-8  # of the correlation matrix


@dataclass(frozen=True)
class Variables:
    """The variables that each case regresses on, and the training years that have them all."""

    series: Annotated[Floats, "case column year"]  # strongest first; zero after `width` columns
    width: Annotated[Int32s, "case"]
    years: Annotated[Booleans, "case year"]
    count: Annotated[Int32s, "case"]  # of those years
    used: Annotated[Floats, "case element+direct"]  # 1 or 0; an element is if any station is
    station_used: Annotated[Floats, "case element slot"]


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
        columns = _columns(inputs)
        return columns * (2 * len(inputs.years) + columns)

    def forecast(self, cases: Cases) -> MethodResult:
        backend, inputs = cases.backend, cases.inputs
        target = cases.transformed_target(self.transform)
        chosen = choose_variables(
            backend,
            inputs.readings,
            inputs.site_station.astype(np.int32),
            suited_elements(inputs.elements),
            cases.has_months_off,
            direct_series(cases),
            cases.train,
            target,
            cases.forecast_year,
            column=_columns(inputs),
            candidate=len(inputs.elements) * inputs.site_station.shape[1]
            + len(inputs.direct_names),
        )
        prediction = regress_on_components(
            backend, chosen.series, chosen.width, chosen.years, target, cases.forecast_year
        )
        return MethodResult(
            prediction.mixture(cases, self.transform),
            prediction.centre,
            chosen.width,
            predictor_choices(cases, chosen.count, chosen.used, chosen.station_used),
        )


def _columns(inputs: Inputs) -> int:
    """Count the most variables that a case may choose."""
    if inputs.is_table:
        return min(MAX_TABLE_VARIABLES, len(inputs.direct_names))
    return MAX_DERIVED_VARIABLES


@kernel(
    "pcr.hpp",
    items="case",
    scratch={
        "listed_fields": Annotated[Int32s, "worker candidate 3"],
        "strength": Annotated[Floats, "worker candidate"],
        "chosen": Annotated[Int32s, "worker column"],
    },
)
def choose_variables(
    readings: Annotated[Floats, "station issue element year"],
    site_station: Annotated[Int32s, "site slot"],
    suited: Annotated[Booleans, "2 element"],
    has_months_off: Annotated[Booleans, "case"],
    direct: Annotated[Floats, "case direct year"],
    train: Annotated[Booleans, "case year"],
    target: Annotated[Floats, "case year"],
    forecast_year: Annotated[Int32s, "case"],
    column: int,
    candidate: int,
) -> Variables:
    """Choose up to `column` variables, as `predictors.design` chooses any regression's.

    They are every `suited` element of every station with a long record, and then the direct
    predictors. A long record has 80% of the training years of the longest that now reports.
    `candidate` is how many there may be.
    """
    (sites, slots), (_, issues, elements, years), cases = (
        site_station.shape,
        readings.shape,
        len(train),
    )
    padded = np.concatenate([readings, np.full((1, *readings.shape[1:]), np.nan)])
    by_issue = (
        padded[site_station]
        .transpose(0, 2, 3, 1, 4)
        .reshape(sites * issues, elements, slots, years)
    )
    of_stations = np.repeat(by_issue, cases // len(by_issue), axis=0)
    of_stations[~suited[has_months_off.astype(int)]] = np.nan
    of_stations = of_stations.reshape(cases, elements * slots, years)
    record = np.count_nonzero(~np.isnan(of_stations) & train[:, None], axis=2)
    record[np.isnan(take_last_axis(of_stations, forecast_year))] = 0
    of_stations[record < MIN_SHARE_OF_YEARS * record.max(axis=1, keepdims=True, initial=0)] = np.nan

    # A last series of zeros is never chosen, and fills the columns whose predictor is -1.
    series = np.concatenate([of_stations, direct, np.zeros((cases, 1, years))], axis=1)
    chosen = choose_complete_cases.reference(series, train, target, forecast_year, column)
    is_used = (chosen.predictor[..., None] == np.arange(candidate)).any(axis=1)
    by_station = is_used[:, : elements * slots].reshape(cases, elements, slots)
    return Variables(
        np.take_along_axis(series, chosen.predictor[..., None], axis=1),
        chosen.width,
        chosen.years,
        chosen.count,
        1.0 * np.concatenate([by_station.any(axis=2), is_used[:, elements * slots :]], axis=1),
        1.0 * by_station,
    )


@kernel(
    "pcr.hpp",
    items="case",
    scratch={
        "anomalies": Annotated[Floats, "worker column+1 year"],
        "matrix": Annotated[Floats, "worker column column"],
        "vectors": Annotated[Floats, "worker 5 column"],
    },
)
def regress_on_components(
    series: Annotated[Floats, "case column year"],
    width: Annotated[Int32s, "case"],
    years: Annotated[Booleans, "case year"],
    target: Annotated[Floats, "case year"],
    forecast_year: Annotated[Int32s, "case"],
) -> Prediction:
    """Add components one at a time, and keep each case's last model with sensible signs.

    Components are orthogonal, so each one's slope is independent of the others, and adding it
    only updates the coefficients, the RSS and the leverage.
    """
    z = standardized_columns(series, np.arange(series.shape[1], dtype=np.int32)[None], years)
    x, now = np.where(years[:, None], z, 0.0), take_last_axis(z, forecast_year)
    n = np.maximum(years.sum(axis=1), 1)
    mean = ordered_sum(np.where(years, target, 0.0)) / n
    y = np.where(years, target - mean[:, None], 0.0)
    covariance = ordered_sum(x * y[:, None])
    eigenvalues, loadings = np.linalg.eigh(ordered_product(x, x.swapaxes(1, 2)))

    is_growing, rss, leverage = width > 0, ordered_sum(y * y), 1 / n
    coefficients, kept = np.zeros_like(now), np.zeros((3, len(series)))
    for count in range(1, min(MAX_COMPONENTS, series.shape[1]) + 1):
        loading, exists = loadings[..., -count], eigenvalues[:, -count] > MIN_EIGENVALUE * n
        eigenvalue = np.where(exists, eigenvalues[:, -count], np.inf)
        score_covariance = ordered_sum(loading * covariance)
        slope, df = score_covariance / eigenvalue, n - count - 1
        explained = slope * score_covariance
        rss = np.maximum(rss - explained, 0.0)
        coefficients += slope[:, None] * loading
        leverage += ordered_sum(loading * now) ** 2 / eigenvalue
        accepted = is_growing
        if count > 1:
            is_growing = is_growing & exists & (df >= 3) & (explained * df > MIN_T**2 * rss)
            accepted = is_growing & (coefficients * covariance >= 0).all(axis=1)
        scale = np.sqrt(rss / np.maximum(df, 1) * (1 + leverage))
        kept = np.where(accepted, [mean + ordered_sum(coefficients * now), scale, df], kept)
    return Prediction(centre=kept[0], scale=kept[1], df=kept[2], fitted=width > 0)
