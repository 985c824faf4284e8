"""Four of the five ways to set 10% and 90% bounds in Huber (1990). The fifth, Fort Worth, is `ols`.

All four issue the reference equation's forecast. Members follow a normal curve on each side of it,
scaled so that the bounds are their 0.1 and 0.9 quantiles.
"""

from abc import abstractmethod
from dataclasses import dataclass
from statistics import NormalDist
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from gpuens.backends.base import Array, Mixture
from gpuens.data.job import Issue
from gpuens.data.tables.cells import plain_name
from gpuens.errors import InputError, suggestion
from gpuens.models.base import Method, MethodResult, predictor_choices
from gpuens.predictors.candidates import direct_series
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import MIN_REGRESSION_YEARS
from gpuens.predictors.inputs import Inputs

STEADYING_RIDGE = 1e-10  # lets constant and repeated columns through


NORMAL_90 = NormalDist().inv_cdf(0.9)
STEPS = 200
# In units of the distance to a bound. A little blur fills the gaps between them.
DEVIATES = (
    np.array([NormalDist().inv_cdf((step + 0.5) / STEPS) for step in range(STEPS)]) / NORMAL_90
)
BLUR = 0.02


@dataclass(frozen=True)
class ReferenceEquation:
    """Fitted to the columns that are known on the table's latest date. Years are on a last axis."""

    years: Array  # (case, year) flags of those that it was fitted to
    count: Array  # (case,)
    usable: Array  # (case,)
    mean: Array  # (case,): of the target
    standard_error: Array  # (case,)
    mean_terms: Array  # (case, column): each coefficient times its column's mean
    share_known: Array  # (case, column): the mean that is known on the issue date, over the whole
    fitted: Array  # (case, year): with every column known
    as_issued: Array  # (case, year): with stand-ins scaled up, and means for what is unknown
    used: Array  # (case, column) flags


def stand_ins(inputs: Inputs) -> np.ndarray:
    """(issue, column, column) flags: which column is read in place of each one in the equation.

    One that is known stands for itself. Failing that, the equation's 'swe_apr1' takes a known
    column outside the equation that starts with the same word, such as 'swe_jan1'.
    """
    words = np.array([plain_name(name).partition("_")[0] for name in inputs.direct_names])
    alike = (words[:, None] == words) & ~inputs.known_last & ~inputs.known[:, :, None]
    options = (np.eye(len(words), dtype=bool) | alike) & inputs.known[:, None, :]
    return np.asarray(options & (options.cumsum(axis=2) == 1) & inputs.known_last[:, None])


def fit_reference_equation(cases: Cases) -> ReferenceEquation:
    xp, backend, inputs = cases.xp, cases.backend, cases.inputs
    product, total, upload = backend.ordered_product, backend.ordered_sum, backend.to_device
    source = stand_ins(inputs)
    whole = direct_series(cases, inputs.table[:, None])
    read = direct_series(cases, inputs.table[:, source.argmax(axis=2)])
    issue = cases.per_case(np.arange(len(inputs.issues))[:, None])
    is_read = upload(source[issue].any(axis=2)) & ~xp.isnan(cases.in_forecast_year(read))
    in_equation = upload(inputs.known_last)[:, None]
    gaps = (xp.isnan(whole) & in_equation) | (xp.isnan(read) & is_read[..., None])
    years = cases.train & ~xp.any(gaps, axis=1)
    count = xp.astype(xp.count_nonzero(years, axis=1), xp.float64)
    n, terms = xp.maximum(count, 1.0), int(inputs.known_last.sum()) + 1

    x = xp.where(years[:, None, :] & in_equation, whole, 0.0)
    means = total(x) / n[:, None]
    x = xp.where(years[:, None, :], x - means[..., None], 0.0)
    mean = total(xp.where(years, cases.target, 0.0)) / n
    y = xp.where(years, cases.target - mean[:, None], 0.0)
    gram = product(x, xp.permute_dims(x, (0, 2, 1)))
    ridge = STEADYING_RIDGE * (total(x * x) + 1e-6 * means * means) + 1e-100
    gram = gram + upload(np.eye(x.shape[1])) * ridge[..., None]
    slopes = xp.linalg.solve(gram, product(x, y[..., None]))[..., 0]
    fitted = product(slopes[:, None, :], x)[:, 0, :]

    read_means = total(xp.where(years[:, None, :] & is_read[..., None], read, 0.0)) / n[:, None]
    is_itself = upload(np.diagonal(source, axis1=1, axis2=2)[issue])
    scale = xp.where(is_itself, 1.0, means / xp.where(read_means != 0, read_means, xp.inf))
    anomaly = xp.where(is_read[..., None], read - read_means[..., None], 0.0)
    as_issued = product((slopes * scale)[:, None, :], xp.where(xp.isnan(anomaly), 0.0, anomaly))
    share = xp.where(is_itself & is_read, 1.0, read_means / xp.where(means != 0, means, xp.inf))
    used = product(xp.astype(is_read, xp.float64)[:, None, :], upload(source[issue].astype(float)))
    return ReferenceEquation(
        years=years,
        count=count,
        usable=count >= max(MIN_REGRESSION_YEARS, terms + 2),
        mean=mean,
        standard_error=xp.sqrt(total((y - fitted) ** 2) / xp.maximum(count - terms, 1.0)),
        mean_terms=slopes * means,
        share_known=share,
        fitted=mean[:, None] + fitted,
        as_issued=mean[:, None] + as_issued[:, 0, :],
        used=used[:, 0, :] > 0,
    )


class ReferenceBounds(Method):
    states_bounds: ClassVar[bool] = True

    @abstractmethod
    def adjustments(self, cases: Cases, equation: ReferenceEquation) -> tuple[Array, Array]:
        """How far the bounds lie below and above the forecast."""

    def check(self, inputs: Inputs) -> None:
        if not inputs.is_table:
            raise InputError(f"The method '{self.name}' needs a table of ready predictors.")
        if inputs.climate_names:
            raise InputError(f"The method '{self.name}' takes no [climate] predictors.")

    def extra_doubles_per_case(self, inputs: Inputs) -> int:
        return 6 * STEPS + 4 * len(inputs.direct_names) ** 2

    def forecast(self, cases: Cases) -> MethodResult:
        xp, equation = cases.xp, fit_reference_equation(cases)
        centre = cases.in_forecast_year(equation.as_issued)
        below, above = (xp.maximum(side, 0.0) for side in self.adjustments(cases, equation))
        deviates = cases.backend.to_device(DEVIATES)
        reach = xp.where(deviates < 0, below[:, None], above[:, None])
        has_predictor = xp.any(equation.used, axis=1)
        weight = xp.where((equation.usable & has_predictor)[:, None], xp.ones_like(reach), 0.0)
        return MethodResult(
            Mixture(weight, centre[:, None] + reach * deviates, BLUR * reach),
            centre,
            has_predictor,
            predictor_choices(cases, equation.count, xp.astype(equation.used, xp.float64), None),
            bounds=xp.stack([centre - below, centre + above], axis=1),
        )


class Portland(ReferenceBounds):
    """The reference equation's own standard error, however little is known yet."""

    name: ClassVar[str] = "portland"

    def adjustments(self, cases: Cases, equation: ReferenceEquation) -> tuple[Array, Array]:
        widening = cases.xp.sqrt(1 + 1 / cases.xp.maximum(equation.count, 1.0))
        reach = NORMAL_90 * equation.standard_error * widening
        return reach, reach


class SaltLakeCity(ReferenceBounds):
    """The fitted values' deciles and the standard error, mixed by how much is still to come."""

    name: ClassVar[str] = "salt_lake_city"

    # Column, then issue date: the share of its mean that has fallen by then, though it is unknown.
    accumulated: dict[str, dict[Issue, Annotated[float, Field(ge=0, le=1)]]] = Field(default={})

    def check(self, inputs: Inputs) -> None:
        super().check(inputs)
        for column in self.accumulated.keys() - set(inputs.direct_names):
            hint = suggestion(column, inputs.direct_names)
            raise InputError(f"[options.{self.name}] accumulated: no predictor '{column}'. {hint}")

    def adjustments(self, cases: Cases, equation: ReferenceEquation) -> tuple[Array, Array]:
        xp, inputs, total = cases.xp, cases.inputs, cases.backend.ordered_sum
        given = [
            [self.accumulated.get(column, {}).get(issue, 0.0) for column in inputs.direct_names]
            for issue in inputs.issues
        ]
        issue = cases.per_case(np.arange(len(inputs.issues))[:, None])
        known = xp.maximum(equation.share_known, cases.backend.to_device(np.array(given)[issue]))
        whole = total(equation.mean_terms)
        future = total(equation.mean_terms * (1 - known)) / xp.where(whole != 0, whole, xp.inf)
        future = xp.minimum(xp.maximum(future, 0.0), 1.0)
        below, above = _deciles_about_mean(cases, equation, equation.fitted)
        settled = (1 - future) * equation.standard_error
        return future * below + settled, future * above + settled


class KansasCity(ReferenceBounds):
    """The deciles of the forecasts that this issue date would have given in the training years."""

    name: ClassVar[str] = "kansas_city"

    def adjustments(self, cases: Cases, equation: ReferenceEquation) -> tuple[Array, Array]:
        return _deciles_about_mean(cases, equation, equation.as_issued)


class Fear(ReferenceBounds):
    """A normal curve, centred on zero, with the spread of this issue date's past errors."""

    name: ClassVar[str] = "fear"

    def adjustments(self, cases: Cases, equation: ReferenceEquation) -> tuple[Array, Array]:
        xp = cases.xp
        error = xp.where(equation.years, cases.target - equation.as_issued, 0.0)
        variance = cases.backend.ordered_sum(error * error) / xp.maximum(equation.count - 1, 1.0)
        return NORMAL_90 * xp.sqrt(variance), NORMAL_90 * xp.sqrt(variance)


def _deciles_about_mean(
    cases: Cases, equation: ReferenceEquation, values: Array
) -> tuple[Array, Array]:
    """By Weibull's plotting positions, rank / (n + 1)."""
    xp = cases.xp
    ascending = xp.sort(xp.where(equation.years, values, 1e300), axis=1)
    last = xp.maximum(equation.count - 1, 0.0)

    def quantile(level: float) -> Array:
        position = xp.minimum(xp.maximum(level * (equation.count + 1) - 1, 0.0), last)
        low, high = (
            cases.along_last_axis(ascending, xp.astype(rank, xp.int64))
            for rank in (xp.floor(position), xp.ceil(position))
        )
        value = low + (position - xp.floor(position)) * (high - low)
        return xp.where(equation.usable, value - equation.mean, 0.0)

    return -quantile(0.1), quantile(0.9)
