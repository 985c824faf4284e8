"""`multimodel`: Bracken's (2011) pool of local polynomials that are nearly as good as the best."""

from itertools import product
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator, Field

from gpuens.backends.base import (
    MAX_PREDICTORS,
    Array,
    Form,
    Kernel,
    Mixture,
    ModelSearch,
    Summary,
    Transform,
)
from gpuens.models.base import Method, MethodResult, search_choices
from gpuens.models.local_regression import PUBLISHED_SPANS, Spans, subset_forms, within_width
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import Design, build_design

NORMAL_97_5 = 1.959964
Degrees = Annotated[
    tuple[Literal[1, 2], ...], Field(min_length=1), AfterValidator(lambda d: tuple(sorted(set(d))))
]


class Multimodel(Method):
    """The multimodel ensemble of Bracken (2011).

    The candidates are every degree and span of every subset of predictors that has no collinear
    pair. Those with GCV <= (1 + gcv_threshold) * best GCV form the pool. A member draws a model
    with probability in proportion to 1 / GCV, and adds a normal error with that model's residual
    variance to its prediction.
    """

    name: ClassVar[str] = "multimodel"

    transform: Transform = "none"
    kernel: Kernel = "bisquare"
    degrees: Degrees = (1, 2)
    spans: Spans = PUBLISHED_SPANS
    gcv_threshold: Annotated[float, Field(ge=0)] = 0.05

    def candidates(self, predictors: int) -> int:
        return self._search(min(predictors, MAX_PREDICTORS)).candidates

    def _search(self, columns: int) -> ModelSearch:
        return ModelSearch(
            subset_forms(columns, columns, self.degrees),
            self.spans,
            self.kernel,
            tolerance=self.gcv_threshold,
            power=1.0,
            wants_variance=True,
            wants_average=False,
        )

    def forecast(self, cases: Cases) -> MethodResult:
        xp, backend = cases.xp, cases.backend
        predictors = fold_predictors(cases, self.transform)
        design = build_design(cases, predictors.series, predictors.target, MAX_PREDICTORS)
        search = self._search(design.predictor.shape[1])
        allowed = within_width(cases, design, search.forms)
        allowed = allowed & ~_has_collinear_pair(cases, design, search.forms)
        selection = backend.select_models(design.samples, search, allowed)
        weight, summary = selection.weight, selection.summary
        centre = xp.where(weight > 0, summary[..., Summary.PREDICTION], 0.0)
        spread = xp.sqrt(xp.where(weight > 0, summary[..., Summary.SIGMA2], 0.0))
        return MethodResult(
            Mixture(weight, centre, spread, self.transform),
            backend.ordered_sum(weight * centre),
            design.width > 0,
            search_choices(cases, design, search, selection, predictors.station_weight),
        )


def _has_collinear_pair(cases: Cases, design: Design, forms: tuple[Form, ...]) -> Array:
    """Flag (case, form) where two of the form's predictors correlate at the 5% level.

    By Fisher's z, that is |r| > tanh(1.96 / sqrt(n - 3)).
    """
    xp, backend = cases.xp, cases.backend
    x = xp.where(design.is_training[:, None, :], design.samples.x, 0.0)
    n = xp.maximum(xp.astype(design.samples.count, xp.float64), 4.0)[:, None, None]
    r = backend.ordered_product(x, xp.permute_dims(x, (0, 2, 1))) / (n - 1)
    collinear = xp.astype(xp.abs(r) > xp.tanh(NORMAL_97_5 / xp.sqrt(n - 3)), xp.float64)
    in_form = [
        [i < j and i in form.columns and j in form.columns for form in forms]
        for i, j in product(range(x.shape[1]), repeat=2)
    ]
    pairs = backend.to_device(np.array(in_form, dtype=np.float64))
    return backend.ordered_product(xp.reshape(collinear, (cases.count, -1)), pairs) > 0
