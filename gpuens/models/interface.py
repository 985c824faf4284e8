"""What a forecast method is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from gpuens.backends.interface import Array, Mixture
from gpuens.job.schema import Section
from gpuens.predictors.cases import Cases


@dataclass(frozen=True)
class Forecast:
    """A method's answer for a batch of cases. A case whose mixture has no weight is unanswered."""

    mixture: Mixture  # of the volume still to come
    point: Array  # (case,), on the mixture's scale
    has_predictor: Array  # (case,)
    choices: dict[str, Array] = field(default_factory=dict)  # archive variables, each (case, ...)


class Method(Section, ABC):
    """Its fields are its options. Unanswered cases fall back to climatology."""

    name: ClassVar[str]

    @abstractmethod
    def forecast(self, cases: Cases) -> Forecast | None:
        """None answers no case."""

    def candidates(self, predictors: int) -> int:
        """How many models a case may fit, which sets the size of a batch."""
        return 1
