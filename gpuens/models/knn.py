"""`knn`: Grantz's (2003) local polynomial fit, with the residuals of the nearest years."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field, StrictInt

from gpuens.backends.base import MAX_PREDICTORS, Kernel, Mixture, ModelSearch, Transform
from gpuens.models.base import Method, MethodResult, search_choices
from gpuens.models.bootstrap import neighbour_weights
from gpuens.models.local_regression import PUBLISHED_SPANS, Spans, at_query, whole_set_forms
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

    transform: Transform = "none"
    neighbours: Annotated[StrictInt, Field(ge=1, le=10_000)] | None = None  # else the root of n
    kernel: Kernel = "bisquare"
    degree: Literal[1, 2] = 1
    spans: Spans = PUBLISHED_SPANS

    def candidates(self, predictors: int) -> int:
        return min(predictors, MAX_PREDICTORS) * len(self.spans)

    def forecast(self, cases: Cases) -> MethodResult:
        xp, backend = cases.xp, cases.backend
        predictors = fold_predictors(cases, self.transform)
        max_predictors = MAX_PREDICTORS if cases.inputs.is_table else MAX_DERIVED_PREDICTORS
        design = build_design(cases, predictors.series, predictors.target, max_predictors)
        samples, (forms, allowed) = design.samples, whole_set_forms(cases, design, self.degree)
        search = ModelSearch(forms, self.spans, self.kernel)
        selection = backend.select_models(samples, search, allowed)
        prediction = at_query(cases, design, selection.average)

        offset = samples.x - at_query(cases, design, samples.x)[..., None]
        distance2 = backend.ordered_sum(xp.permute_dims(offset * offset, (0, 2, 1)))
        root_of_n = xp.astype(xp.round(xp.sqrt(xp.astype(samples.count, xp.float64))), xp.int32)
        nearest = xp.full_like(root_of_n, self.neighbours) if self.neighbours else root_of_n
        weight = neighbour_weights(
            backend,
            distance=xp.round(distance2 * 1e9),  # years that are equally far tie on every back end
            count=samples.count,
            nearest=xp.where(xp.any(selection.weight > 0, axis=1), nearest, 0),
            offset=xp.zeros_like(prediction),
        )
        centre = prediction[:, None] + samples.y - selection.average
        return MethodResult(
            Mixture(weight, centre, None, self.transform),
            prediction,
            design.width > 0,
            search_choices(cases, design, search, selection, predictors.station_weight),
        )
