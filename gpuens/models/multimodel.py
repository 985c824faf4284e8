"""`multimodel`: Bracken's (2011) pool of local polynomials that are nearly as good as the best."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import AfterValidator, Field

from gpuens.backends.base import (
    MAX_PREDICTORS,
    Booleans,
    Floats,
    Int32s,
    Kernel,
    Mixture,
    ModelSearch,
    Summary,
    Transform,
)
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_product, ordered_sum
from gpuens.models.base import Method, MethodResult
from gpuens.models.choices import search_choices
from gpuens.models.local_regression import PUBLISHED_SPANS, Spans, column_bits, subset_forms
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import build_design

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
    has_local_fits: ClassVar[bool] = True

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
            wants_variance=True,
            wants_average=False,
        )

    def forecast(self, cases: Cases) -> MethodResult:
        backend = cases.backend
        predictors = fold_predictors(cases, self.transform)
        design = build_design(cases, predictors.series, predictors.target, MAX_PREDICTORS)
        search = self._search(design.predictor.shape[1])
        allowed = allowed_forms(
            backend, design.samples.x, design.count, design.width, column_bits(search.forms)
        )
        selection = backend.select_models(design.samples, search, allowed)
        pool = pooled_normals(backend, selection.weight, selection.summary)
        return MethodResult(
            Mixture(selection.weight, pool.centre, pool.spread, self.transform),
            pool.mean,
            design.width,
            search_choices(cases, design, search, selection, predictors.station_weight),
        )


@kernel("mixtures.hpp", items="case", scratch={"collinear": Annotated[Int32s, "worker column"]})
def allowed_forms(
    x: Annotated[Floats, "case column row"],
    count: Annotated[Int32s, "case"],
    width: Annotated[Int32s, "case"],
    column_bits: Annotated[Int32s, "form"],
) -> Annotated[Booleans, "case form"]:
    """Flag the forms whose columns the case has, with no two that correlate at the 5% level.

    By Fisher's z, that is |r| > tanh(1.96 / sqrt(n - 3)).
    """
    x = np.where(np.arange(x.shape[2]) < count[:, None, None], x, 0.0)
    n = np.maximum(count, 4)[:, None, None]
    r = ordered_product(x, x.swapaxes(1, 2)) / (n - 1)
    collinear = np.triu(np.abs(r) > np.tanh(NORMAL_97_5 / np.sqrt(n - 3)), 1)
    uses = column_bits[:, None] >> np.arange(x.shape[1]) & 1
    pairs = np.einsum("cij,fi,fj->cf", 1.0 * collinear, uses, uses, optimize=True)
    return np.asarray((column_bits >> width[:, None] == 0) & (pairs == 0))


@dataclass(frozen=True)
class Pool:
    """The pooled models' predictions and standard errors, with 0 for other candidates."""

    centre: Annotated[Floats, "case candidate"]
    spread: Annotated[Floats, "case candidate"]
    mean: Annotated[Floats, "case"]


@kernel("mixtures.hpp", items="case")
def pooled_normals(
    weight: Annotated[Floats, "case candidate"],
    summary: Annotated[Floats, "case candidate field"],
) -> Pool:
    """Read the pool off the candidates' summaries."""
    centre = np.where(weight > 0, summary[..., Summary.PREDICTION], 0.0)
    spread = np.sqrt(np.where(weight > 0, summary[..., Summary.SIGMA2], 0.0))
    return Pool(centre, spread, ordered_sum(weight * centre))
