"""Four of the five ways to set 10% and 90% bounds in Huber (1990). The fifth, Fort Worth, is `ols`.

All four issue the reference equation's forecast. Members follow a normal curve on each side of it,
scaled so that the bounds are their 0.1 and 0.9 quantiles.
"""

from abc import abstractmethod
from dataclasses import dataclass
from itertools import takewhile
from statistics import NormalDist
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from gpuens.backends.base import Array, Mixture
from gpuens.data.job import EVERY_DAY, Issue
from gpuens.data.tables.cells import plain_name
from gpuens.errors import InputError, format_list, suggestion, warn_unused
from gpuens.models.base import Method, MethodResult
from gpuens.models.choices import predictor_choices
from gpuens.predictors.candidates import direct_series
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import MIN_REGRESSION_YEARS
from gpuens.predictors.inputs import Inputs

STEADYING_RIDGE = 1e-10  # lets constant and repeated columns through
NORMAL_90 = NormalDist().inv_cdf(0.9)
STEPS = 200
# Evenly spaced normal quantiles, in units of the distance from the forecast to a bound.
DEVIATES = (
    np.array([NormalDist().inv_cdf((step + 0.5) / STEPS) for step in range(STEPS)]) / NORMAL_90
)
BLUR = 0.02  # the std about each of them, which fills the gaps between them


@dataclass(frozen=True)
class ReferenceEquation:
    """Each case's regression on the columns that are known on the table's latest issue date."""

    years: Array  # (case, year) flags of those that it was fitted to
    count: Array  # (case,): of those years
    usable: Array  # (case,) flags: there are enough of them
    mean: Array  # (case,): of the target
    standard_error: Array  # (case,)
    mean_terms: Array  # (case, column): each coefficient times its column's mean
    share_known: Array  # (case, column): the mean that is known on the issue date, over the whole
    fitted: Array  # (case, year): with every column known
    as_issued: Array  # (case, year): with stand-ins scaled up, and means for what is unknown
    used: Array  # (case, column) flags of those that the forecast reads


class ReferenceBounds(Method):
    """A method that issues the reference equation's forecast, with bounds of its own."""

    states_bounds: ClassVar[bool] = True

    @abstractmethod
    def adjustments(self, cases: Cases, equation: ReferenceEquation) -> tuple[Array, Array]:
        """Return how far the bounds lie below and above the forecast, each (case,)."""

    def check(self, inputs: Inputs) -> None:
        if not inputs.is_table:
            raise InputError(f"The method '{self.name}' needs a table of ready predictors.")
        if inputs.climate_names:
            raise InputError(f"The method '{self.name}' takes no [climate] predictors.")
        if inputs.series_names:
            raise InputError(f"The method '{self.name}' takes no [series] predictors.")

    def extra_doubles_per_case(self, inputs: Inputs) -> int:
        return 6 * STEPS + 4 * len(inputs.direct_names) ** 2

    def forecast(self, cases: Cases) -> MethodResult:
        xp, equation = cases.xp, _fit_reference_equation(cases)
        centre = cases.in_forecast_year(equation.as_issued)
        below, above = (xp.maximum(side, 0.0) for side in self.adjustments(cases, equation))
        deviates = cases.backend.to_device(DEVIATES)
        half_width = xp.where(deviates < 0, below[:, None], above[:, None])
        has_predictor = xp.any(equation.used, axis=1)
        weight = xp.where((equation.usable & has_predictor)[:, None], xp.ones_like(half_width), 0.0)
        return MethodResult(
            Mixture(weight, centre[:, None] + half_width * deviates, BLUR * half_width),
            centre,
            has_predictor,
            predictor_choices(cases, equation.count, xp.astype(equation.used, xp.float64), None),
            bounds=xp.stack([centre - below, centre + above], axis=1),
        )


class Portland(ReferenceBounds):
    """The Portland method in Huber (1990): the same bounds, however little is known yet.

    They are forecast +- 1.2816 * s * sqrt(1 + 1/n), where s is the reference equation's standard
    error.
    """

    name: ClassVar[str] = "portland"

    def adjustments(self, cases: Cases, equation: ReferenceEquation) -> tuple[Array, Array]:
        widening = cases.xp.sqrt(1 + 1 / cases.xp.maximum(equation.count, 1.0))
        half_width = NORMAL_90 * equation.standard_error * widening
        return half_width, half_width


class SaltLakeCity(ReferenceBounds):
    """The Salt Lake City method in Huber (1990): bounds that narrow as the season goes on.

    A bound lies p * d + (1 - p) * s from the forecast. Here d is the distance from the mean to the
    lower or upper decile of the fitted values, s is the reference equation's standard error, and p
    is the share still to come of the total mean index, sum(coefficient * column's mean).
    """

    name: ClassVar[str] = "salt_lake_city"

    # Column, then issue date: the share of its mean that has fallen by then, though it is unknown.
    accumulated: dict[str, dict[Issue, Annotated[float, Field(ge=0, le=1)]]] = Field(default={})

    def check(self, inputs: Inputs) -> None:
        super().check(inputs)
        for column in self.accumulated.keys() - set(inputs.direct_names):
            hint = suggestion(column, inputs.direct_names)
            raise InputError(f"[options.{self.name}] accumulated: no predictor '{column}'. {hint}")
        dates = {issue for shares in self.accumulated.values() for issue in shares}
        # Later dates are ordinary: a forecast has not reached them yet.
        so_far = takewhile(lambda day: day != inputs.issues[-1], EVERY_DAY)
        if others := [day for day in so_far if day in dates and day not in inputs.issues]:
            key = f"[options.{self.name}] accumulated on {format_list(others)}"
            warn_unused(key, "counts only on the job's issue dates")

    def adjustments(self, cases: Cases, equation: ReferenceEquation) -> tuple[Array, Array]:
        xp, inputs, total = cases.xp, cases.inputs, cases.backend.ordered_sum
        accumulated = [
            [self.accumulated.get(column, {}).get(issue, 0.0) for column in inputs.direct_names]
            for issue in inputs.issues
        ]
        stated = cases.backend.to_device(np.array(accumulated)[cases.issue])
        known = xp.maximum(equation.share_known, stated)
        mean_index = total(equation.mean_terms)
        future = total(equation.mean_terms * (1 - known)) / xp.where(
            mean_index != 0, mean_index, xp.inf
        )
        future = xp.minimum(xp.maximum(future, 0.0), 1.0)
        below, above = _deciles_about_mean(cases, equation, equation.fitted)
        equation_error = (1 - future) * equation.standard_error
        return future * below + equation_error, future * above + equation_error


class KansasCity(ReferenceBounds):
    """The Kansas City method in Huber (1990): bounds from the spread of past forecasts.

    A bound lies as far from the forecast as the lower or upper decile of this issue date's
    forecasts in the training years lies from their mean.
    """

    name: ClassVar[str] = "kansas_city"

    def adjustments(self, cases: Cases, equation: ReferenceEquation) -> tuple[Array, Array]:
        return _deciles_about_mean(cases, equation, equation.as_issued)


class Fear(ReferenceBounds):
    """The Forecast Error Analysis and Review (FEAR) method in Huber (1990).

    The bounds are forecast +- 1.2816 * sqrt(sum(e^2) / (n - 1)), where e are the errors of this
    issue date's forecasts in the training years.
    """

    name: ClassVar[str] = "fear"

    def adjustments(self, cases: Cases, equation: ReferenceEquation) -> tuple[Array, Array]:
        xp = cases.xp
        error = xp.where(equation.years, cases.target - equation.as_issued, 0.0)
        variance = cases.backend.ordered_sum(error * error) / xp.maximum(equation.count - 1, 1.0)
        half_width = NORMAL_90 * xp.sqrt(variance)
        return half_width, half_width


def _fit_reference_equation(cases: Cases) -> ReferenceEquation:
    """Fit the reference equation, and apply it to what is known on each case's issue date.

    A stand-in is scaled by the ratio of the two columns' means. A column that is unknown and has
    no stand-in is taken at its mean.
    """
    xp, backend, inputs = cases.xp, cases.backend, cases.inputs
    product, total, upload = backend.ordered_product, backend.ordered_sum, backend.to_device
    source = _stand_ins(inputs)
    columns = direct_series(cases, inputs.table[:, None])
    read = direct_series(cases, inputs.table[:, source.argmax(axis=2)])
    is_read = upload(source[cases.issue].any(axis=2)) & ~xp.isnan(cases.in_forecast_year(read))
    in_equation = upload(inputs.known_last)[:, None]
    gaps = (xp.isnan(columns) & in_equation) | (xp.isnan(read) & is_read[..., None])
    years = cases.train & ~xp.any(gaps, axis=1)
    count = xp.astype(xp.count_nonzero(years, axis=1), xp.float64)
    n, terms = xp.maximum(count, 1.0), int(inputs.known_last.sum()) + 1

    # Least squares on the centred columns.
    x = xp.where(years[:, None, :] & in_equation, columns, 0.0)
    means = total(x) / n[:, None]
    x = xp.where(years[:, None, :], x - means[..., None], 0.0)
    mean = total(xp.where(years, cases.target, 0.0)) / n
    y = xp.where(years, cases.target - mean[:, None], 0.0)
    gram = product(x, xp.permute_dims(x, (0, 2, 1)))
    ridge = STEADYING_RIDGE * (total(x * x) + 1e-6 * means * means) + 1e-100
    gram = gram + upload(np.eye(x.shape[1])) * ridge[..., None]
    slopes = xp.linalg.solve(gram, product(x, y[..., None]))[..., 0]
    fitted = product(slopes[:, None, :], x)[:, 0, :]

    # The same slopes, applied to the anomalies of the columns that are read on the issue date.
    read_means = total(xp.where(years[:, None, :] & is_read[..., None], read, 0.0)) / n[:, None]
    is_itself = upload(np.diagonal(source, axis1=1, axis2=2)[cases.issue])
    scale = xp.where(is_itself, 1.0, means / xp.where(read_means != 0, read_means, xp.inf))
    anomaly = xp.where(is_read[..., None], read - read_means[..., None], 0.0)
    as_issued = product((slopes * scale)[:, None, :], xp.where(xp.isnan(anomaly), 0.0, anomaly))
    share = xp.where(is_itself & is_read, 1.0, read_means / xp.where(means != 0, means, xp.inf))
    used = product(
        xp.astype(is_read, xp.float64)[:, None, :], upload(source[cases.issue].astype(float))
    )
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


def _stand_ins(inputs: Inputs) -> np.ndarray:
    """Flag, as (issue, column, column), which column is read for each one in the equation.

    One that is known stands for itself. Failing that, the equation's 'swe_apr1' takes a known
    column outside the equation that starts with the same word, such as 'swe_jan1'.
    """
    words = np.array([plain_name(name).partition("_")[0] for name in inputs.direct_names])
    alike = (words[:, None] == words) & ~inputs.known_last & ~inputs.known[:, :, None]
    options = (np.eye(len(words), dtype=bool) | alike) & inputs.known[:, None, :]
    return np.asarray(options & (options.cumsum(axis=2) == 1) & inputs.known_last[:, None])


def _deciles_about_mean(
    cases: Cases, equation: ReferenceEquation, values: Array
) -> tuple[Array, Array]:
    """Return how far the lower and upper deciles of values (case, year) lie from the mean.

    The deciles are by Weibull's plotting positions, rank / (n + 1).
    """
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
