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

GLOBAL_SPAN = 1e40  # so wide that a local fit weights all years alike
LOG_VARIANCE_GRID = np.linspace(-11, 5, 33)  # in standard deviations of the log of chi-square


@dataclass(frozen=True)
class Prediction:
    """A regression's predictive distribution, in arrays (case,).

    The outcome is centre + scale * t, where t is Student's on `df` degrees of freedom.
    """

    centre: Array
    scale: Array
    df: Array
    fitted: Array  # flags of the cases that have a fit

    def mixture(self, cases: Cases, transform: Transform) -> Mixture:
        """Express the distribution as a mixture of normals, which the kernels can draw from.

        Student's t is a normal whose variance is inverse chi-square. Summing that on an even grid
        of its logarithm gives t's probabilities to better than 1e-4.
        """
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
        """Return the 0.1 and 0.9 quantiles, as (case, 2)."""
        from scipy.special import stdtrit

        xp = cases.xp
        t_90 = cases.backend.to_device(stdtrit(np.maximum(np.arange(cases.years + 1), 1), 0.9))
        half_width = self.scale * xp.take(t_90, xp.astype(xp.maximum(self.df, 0.0), xp.int64))
        return xp.stack([self.centre - half_width, self.centre + half_width], axis=1)


def least_squares(cases: Cases, design: Design) -> Prediction:
    """Regress each case on all of its columns, as a local linear fit with equal weights."""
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
    """Multiple regression on up to 8 predictors: the Fort Worth method in Huber (1990).

    A member is prediction + t * s * sqrt(1 + 1/n + x' (X'X)^-1 x). Here s is the standard error
    of the regression, t is Student's on n - p - 1 degrees of freedom, and X and x are the training
    and forecast years' p predictors less their training means.
    """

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
