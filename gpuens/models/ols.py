"""`ols`: multiple regression with Student's t intervals, which is Huber's Fort Worth method."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np

from gpuens.backends.base import (
    MAX_PREDICTORS,
    Array,
    Booleans,
    Floats,
    Int32s,
    Mixture,
    ModelSearch,
    Summary,
    Transform,
)
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_sum
from gpuens.models.base import Method, MethodResult
from gpuens.models.choices import by_series, predictor_choices
from gpuens.models.local_regression import whole_set_forms
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import Design, build_design

GLOBAL_SPAN = 1e40  # so wide that a local fit weights all years alike
LOG_VARIANCE_GRID = np.linspace(-11, 5, 33)  # in standard deviations of the log of chi-square


@dataclass(frozen=True)
class Prediction:
    """A regression's predictive distribution.

    The outcome is centre + scale * t, where t is Student's on `df` degrees of freedom.
    """

    centre: Annotated[Floats, "case"]
    scale: Annotated[Floats, "case"]
    df: Annotated[Floats, "case"]
    fitted: Annotated[Booleans, "case"]  # flags of the cases that have a fit

    def mixture(self, cases: Cases, transform: Transform) -> Mixture:
        """Express the distribution as a mixture of normals, which the kernels can draw from."""
        normals = students_mixture(
            cases.backend, self.centre, self.scale, self.df, self.fitted, LOG_VARIANCE_GRID
        )
        return Mixture(normals.weight, normals.centre, normals.spread, transform)

    def bounds(self, cases: Cases) -> Array:
        """Return the 0.1 and 0.9 quantiles, as (case, 2)."""
        from scipy.special import stdtrit

        xp = cases.xp
        t_90 = cases.backend.to_device(stdtrit(np.maximum(np.arange(cases.years + 1), 1), 0.9))
        half_width = self.scale * xp.take(t_90, xp.astype(xp.maximum(self.df, 0.0), xp.int64))
        return xp.stack([self.centre - half_width, self.centre + half_width], axis=1)


@dataclass(frozen=True)
class Normals:
    """The components of a mixture."""

    weight: Annotated[Floats, "case component"]
    centre: Annotated[Floats, "case component"]
    spread: Annotated[Floats, "case component"]


@kernel("mixtures.hpp", items="case")
def students_mixture(
    location: Annotated[Floats, "case"],
    scale: Annotated[Floats, "case"],
    df: Annotated[Floats, "case"],
    fitted: Annotated[Booleans, "case"],
    grid: Annotated[Floats, "component"],
) -> Normals:
    """Write Student's t as a normal whose variance is inverse chi-square.

    Summing that on an even grid of its logarithm gives t's probabilities to better than 1e-4.
    """
    freedom = np.maximum(df, 1.0)[:, None]
    log_ratio = grid * np.sqrt(2 / freedom)
    weight = np.exp(freedom / 2 * (1 + log_ratio - np.exp(log_ratio)))
    return Normals(
        np.where(fitted[:, None], weight, 0.0),
        np.broadcast_to(location[:, None], weight.shape),
        scale[:, None] * np.exp(-log_ratio / 2),
    )


def least_squares(cases: Cases, design: Design) -> Prediction:
    """Regress each case on all of its columns, as a local linear fit with equal weights."""
    forms, allowed = whole_set_forms(cases, design, 1)
    search = ModelSearch(forms, (GLOBAL_SPAN,), wants_variance=True, wants_average=False)
    selection = cases.backend.select_models(design.samples, search, allowed)
    return chosen_fit(cases.backend, selection.weight, selection.summary, design.count)


@kernel("mixtures.hpp", items="case")
def chosen_fit(
    weight: Annotated[Floats, "case candidate"],
    summary: Annotated[Floats, "case candidate field"],
    count: Annotated[Int32s, "case"],
) -> Prediction:
    """Read the prediction off the summary of the one candidate that has weight, if any does."""
    chosen = ordered_sum(np.where(weight[..., None] > 0, summary, 0.0), axis=1).T
    return Prediction(
        centre=chosen[Summary.PREDICTION],
        scale=np.sqrt(chosen[Summary.SIGMA2] * (1 + chosen[Summary.LEVERAGE])),
        df=count - np.round(chosen[Summary.DF1]),
        fitted=np.asarray((weight > 0).any(axis=1)),
    )


class OrdinaryLeastSquares(Method):
    """Multiple regression on up to 8 predictors: the Fort Worth method in Huber (1990).

    A member is prediction + t * s * sqrt(1 + 1/n + x' (X'X)^-1 x). Here s is the standard error
    of the regression, t is Student's on n - p - 1 degrees of freedom, and X and x are the training
    and forecast years' p predictors less their training means.
    """

    name: ClassVar[str] = "ols"
    has_local_fits: ClassVar[bool] = True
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
            design.width,
            predictor_choices(cases, design.count, used, predictors.station_weight),
            bounds=prediction.bounds(cases),
        )
