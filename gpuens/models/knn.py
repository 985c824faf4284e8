"""`knn`: Grantz's (2003) local linear fit, with the residuals of the nearest years."""

from typing import ClassVar

import numpy as np

from gpuens.backends.interface import MAX_PREDICTORS, Form, Mixture, Search
from gpuens.models.interface import Forecast, Method
from gpuens.models.searching import PUBLISHED_SPANS, at_query, search_choices
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import build_design

# Grantz had three. A table's columns are the user's own choice, so it may have more.
MOST_DERIVED_PREDICTORS = 3


class NearestNeighbours(Method):
    name: ClassVar[str] = "knn"

    def candidates(self, predictors: int) -> int:
        return min(predictors, MAX_PREDICTORS) * len(PUBLISHED_SPANS)

    def forecast(self, cases: Cases) -> Forecast | None:
        xp, backend = cases.xp, cases.backend
        most = MOST_DERIVED_PREDICTORS if cases.inputs.elements else MAX_PREDICTORS
        if (design := build_design(cases, "none", most)) is None:
            return None
        samples = design.samples
        widths = np.arange(1, design.predictor.shape[1] + 1, dtype=np.int32)
        search = Search(tuple(Form(tuple(range(width)), 1) for width in widths), PUBLISHED_SPANS)
        whole_set = backend.to_device(widths) == design.width[:, None]
        selection = backend.select_models(samples, search, whole_set)
        prediction = at_query(cases, design, selection.average)

        offset = samples.x - at_query(cases, design, samples.x)[..., None]
        distance2 = backend.ordered_sum(xp.permute_dims(offset * offset, (0, 2, 1)))
        nearest = xp.astype(xp.round(xp.sqrt(xp.astype(samples.count, xp.float64))), xp.int32)
        weight = backend.neighbour_weights(
            distance=xp.round(distance2 * 1e9),  # years that are equally far tie on every back end
            count=samples.count,
            nearest=xp.where(xp.any(selection.weight > 0, axis=1), nearest, 0),
            offset=xp.zeros_like(prediction),
        )
        centre = prediction[:, None] + samples.y - selection.average
        return Forecast(
            Mixture(weight, centre, xp.zeros_like(centre)),
            prediction,
            design.width > 0,
            search_choices(cases, design, search, selection),
        )
