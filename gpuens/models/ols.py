"""`ols`: multiple regression with Student's t intervals, which is Huber's Fort Worth method."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpuens.backends.base import MAX_PREDICTORS, Array, Mixture, ModelSearch, Summary, Transform
from gpuens.models.base import Method, MethodResult, by_series, predictor_choices
from gpuens.models.local_regression import whole_set_forms
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import Design, build_design

GLOBAL_SPAN = 1e40  # so wide that a local fit weighs all years alike
LOG_VARIANCE_GRID = np.linspace(-11, 5, 33)  # in standard deviations of the log of chi-square


@dataclass(frozen=True)
class Prediction:
    """Each (case,). The outcome is centre + scale * t, with t on `df` degrees of freedom."""

    centre: Array
    scale: Array
    df: Array
    fitted: Array  # flags

    def mixture(self, cases: Cases, transform: Transform) -> Mixture:
        """Student's t is a normal whose variance is inverse chi-square. Summing that on an even
        grid of its logarithm gives t's probabilities to better than 1e-4."""
        xp, df = cases.xp, cases.xp.maximum(self.df, 1.0)[:, None]
        log_ratio = cases.backend.to_device(LOG_VARIANCE_GRID) * xp.sqrt(2 / df)
        weight = xp.exp(df / 2 * (1 + log_ratio - xp.exp(log_ratio)))
        return Mixture(
            xp.where(self.fitted[:, None], weight, 0.0),
            xp.broadcast_to(self.centre[:, None], weight.shape),
            self.scale[:, None] * xp.exp(-log_ratio / 2),
            transform,
        )

    def bounds(self, cases: Cases) -> Array:
        from scipy.special import stdtrit

        xp = cases.xp
        by_df = cases.backend.to_device(stdtrit(np.maximum(np.arange(cases.years + 1), 1), 0.9))
        reach = self.scale * xp.take(by_df, xp.astype(xp.maximum(self.df, 0.0), xp.int64))
        return xp.stack([self.centre - reach, self.centre + reach], axis=1)


def least_squares(cases: Cases, design: Design) -> Prediction:
    """On all of each case's columns."""
    xp, backend = cases.xp, cases.backend
    forms, allowed = whole_set_forms(cases, design, 1)
    search = ModelSearch(forms, (GLOBAL_SPAN,), wants_variance=True, wants_average=False)
    selection = backend.select_models(design.samples, search, allowed)

    def chosen(field: Summary) -> Array:
        values = xp.where(selection.weight > 0, selection.summary[..., field], 0.0)
        return backend.ordered_sum(values)

    return Prediction(
        centre=chosen(Summary.PREDICTION),
        scale=xp.sqrt(chosen(Summary.SIGMA2) * (1 + chosen(Summary.LEVERAGE))),
        df=xp.astype(design.samples.count, xp.float64) - xp.round(chosen(Summary.DF1)),
        fitted=xp.any(selection.weight > 0, axis=1),
    )


class OrdinaryLeastSquares(Method):
    name: ClassVar[str] = "ols"
    states_bounds: ClassVar[bool] = True

    transform: Transform = "none"

    def forecast(self, cases: Cases) -> MethodResult:
        predictors = fold_predictors(cases, self.transform)
        design = build_design(cases, predictors.series, predictors.target, MAX_PREDICTORS)
        prediction = least_squares(cases, design)
        used = by_series(cases, design, predictors.series.shape[1])
        return MethodResult(
            prediction.mixture(cases, self.transform),
            prediction.centre,
            design.width > 0,
            predictor_choices(cases, design.samples.count, used, predictors.station_weight),
            bounds=prediction.bounds(cases),
        )
