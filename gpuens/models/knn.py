"""`knn`: Grantz's (2003) local polynomial fit, with the residuals of the nearest years."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field, StrictInt

from gpuens.backends.base import MAX_PREDICTORS, Kernel, Mixture, ModelSearch, Transform
from gpuens.models.base import Method, MethodResult
from gpuens.models.bootstrap import nearest_residuals
from gpuens.models.choices import search_choices
from gpuens.models.local_regression import PUBLISHED_SPANS, Spans, whole_set_forms
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import build_design

# Grantz had three. A table's columns are the user's own choice, so it may have more.
MAX_DERIVED_PREDICTORS = 3


class NearestNeighbours(Method):
    """The K-nearest-neighbour residual resampling of Grantz (2003).

    One local polynomial f is fitted to all the chosen predictors, with the span of lowest GCV.
    A member is f(x) + y_i - f(x_i), where year i is one of the K = round(sqrt(n)) training years
    nearest to the forecast year's standardized predictors x. The j-th nearest is drawn with
    probability (1 / j) / (1 + 1/2 + ... + 1/K).
    """

    name: ClassVar[str] = "knn"
    has_local_fits: ClassVar[bool] = True

    transform: Transform = "none"
    neighbours: Annotated[StrictInt, Field(ge=1, le=10_000)] | None = None  # else the root of n
    kernel: Kernel = "bisquare"
    degree: Literal[1, 2] = 1
    spans: Spans = PUBLISHED_SPANS

    def candidates(self, predictors: int) -> int:
        return min(predictors, MAX_PREDICTORS) * len(self.spans)

    def forecast(self, cases: Cases) -> MethodResult:
        backend = cases.backend
        predictors = fold_predictors(cases, self.transform)
        max_predictors = MAX_PREDICTORS if cases.inputs.is_table else MAX_DERIVED_PREDICTORS
        design = build_design(cases, predictors.series, predictors.target, max_predictors)
        samples, (forms, allowed) = design.samples, whole_set_forms(cases, design, self.degree)
        search = ModelSearch(forms, self.spans, self.kernel)
        selection = backend.select_models(samples, search, allowed)
        residuals = nearest_residuals(
            backend,
            samples.x,
            samples.y,
            samples.count,
            selection.average,
            selection.weight,
            self.neighbours or 0,
        )
        return MethodResult(
            Mixture(residuals.weight, residuals.centre, None, self.transform),
            residuals.prediction,
            design.width,
            search_choices(cases, design, search, selection, predictors.station_weight),
        )
