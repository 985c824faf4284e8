"""`climatology`: the training years, each as likely as the next."""

from typing import ClassVar

from gpuens.backends.base import Mixture
from gpuens.models.base import Method, MethodResult
from gpuens.predictors.cases import Cases


class Climatology(Method):
    """Draws each of the n training years' targets with probability 1 / n.

    The point forecast is their mean. Every other method falls back to this one.
    """

    name: ClassVar[str] = "climatology"
    takes_region_flow: ClassVar[bool] = False

    def forecast(self, cases: Cases) -> MethodResult:
        xp = cases.xp
        years = xp.maximum(xp.astype(cases.training_size, xp.float64), 1.0)
        return MethodResult(
            Mixture(xp.astype(cases.train, xp.float64), cases.target, None),
            point=cases.backend.ordered_sum(cases.target) / years,
            has_predictor=xp.ones_like(cases.train[:, 0]),
            choices={"training_size": cases.training_size},
        )
