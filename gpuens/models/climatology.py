"""`climatology`: the training years, each as likely as the next."""

from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np

from gpuens.backends.base import Booleans, Floats, Mixture
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_sum
from gpuens.data.job import JobSpec
from gpuens.models.base import Method, MethodResult
from gpuens.predictors.cases import Cases


class Climatology(Method):
    """Draws each of the n training years' targets with probability 1 / n.

    The point forecast is their mean. Every other method falls back to this one.
    """

    name: ClassVar[str] = "climatology"
    takes_region_flow: ClassVar[bool] = False

    def unused_sections(self, job: JobSpec) -> tuple[str, ...]:
        return "series", "climate"

    def forecast(self, cases: Cases) -> MethodResult:
        years = training_anomalies(cases.backend, cases.train, cases.target)
        return MethodResult(
            Mixture(years.weight, cases.target, None),
            point=years.mean,
            has_predictor=np.ones(cases.count, dtype=bool),
            choices={"training_size": cases.training_size},
            errors=years.anomaly,
        )


@dataclass(frozen=True)
class Anomalies:
    """The training years, each with a weight of 1, about their mean. Other years have zeros."""

    weight: Annotated[Floats, "case year"]
    anomaly: Annotated[Floats, "case year"]
    mean: Annotated[Floats, "case"]


@kernel("mixtures.hpp", items="case")
def training_anomalies(
    train: Annotated[Booleans, "case year"], target: Annotated[Floats, "case year"]
) -> Anomalies:
    """Take the training years' mean off their targets."""
    mean = ordered_sum(target) / np.maximum(train.sum(axis=1), 1)
    return Anomalies(train.astype(np.float64), np.where(train, target - mean[:, None], 0.0), mean)
