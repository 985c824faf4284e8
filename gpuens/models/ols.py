"""`ols`: multiple regression with Student's t intervals, which is Huber's Fort Worth method."""

from typing import ClassVar

from gpuens.backends.base import MAX_PREDICTORS, Transform
from gpuens.models.choices import by_series, predictor_choices
from gpuens.models.interface import Method, MethodResult
from gpuens.models.least_squares import least_squares
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import build_design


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
