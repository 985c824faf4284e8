"""`blend`: an average of small, ridged local regressions, with a smoothed residual bootstrap."""

import math
from typing import ClassVar

from gpuens.backends.interface import MAX_PREDICTORS, Mixture, Search, Summary
from gpuens.models.interface import Forecast, Method
from gpuens.models.searching import at_query, search_choices, subset_forms, within_width
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import build_design

SPANS = (1.0, 2.0, 20.0)
LARGEST_SUBSET = 3
RIDGE = 2.0
SHARPNESS_PER_YEAR = 0.1
SMOOTHING = 0.6  # the kernel's width, in standard deviations of the residuals
WIDENING = 1.05  # station weights saw every training outcome, so the residuals run a little small


class Blend(Method):
    name: ClassVar[str] = "blend"

    def candidates(self, predictors: int) -> int:
        return self._search(min(predictors, MAX_PREDICTORS)).candidates

    def _search(self, columns: int) -> Search:
        return Search(
            subset_forms(columns, LARGEST_SUBSET, (1,)),
            SPANS,
            ridge=RIDGE,
            leave_one_out=True,
            tolerance=math.inf,
            power_per_year=SHARPNESS_PER_YEAR,
        )

    def forecast(self, cases: Cases) -> Forecast | None:
        xp, backend = cases.xp, cases.backend
        if (design := build_design(cases, "sqrt", MAX_PREDICTORS)) is None:
            return None
        samples, search = design.samples, self._search(design.predictor.shape[1])
        selection = backend.select_models(
            samples, search, within_width(cases, design, search.forms)
        )
        prediction = at_query(cases, design, selection.average)
        leverage = backend.ordered_sum(selection.weight * selection.summary[..., Summary.LEVERAGE])

        weight = backend.neighbour_weights(
            distance=xp.abs(selection.average - prediction[:, None]),
            count=samples.count,
            nearest=xp.where(xp.any(selection.weight > 0, axis=1), samples.count, 0),
            offset=xp.astype(samples.count, xp.float64) / 2,
        )
        total = xp.maximum(backend.ordered_sum(weight), 1e-300)
        residual = samples.y - selection.average
        bias = backend.ordered_sum(weight * residual) / total
        residual = residual - bias[:, None]
        deviation = xp.sqrt(backend.ordered_sum(weight * residual * residual) / total)

        # Shrinking by the kernel's own share of the variance keeps the residuals' variance.
        scale = WIDENING * xp.sqrt((1 + leverage) / (1 + SMOOTHING**2))
        centre = (prediction + bias)[:, None] + scale[:, None] * residual
        spread = xp.broadcast_to((SMOOTHING * scale * deviation)[:, None], centre.shape)
        return Forecast(
            Mixture(weight, centre, spread, "sqrt"),
            prediction,
            design.width > 0,
            search_choices(cases, design, search, selection),
        )
