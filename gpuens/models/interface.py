"""What a forecast method is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from gpuens.backends.base import Array, Mixture
from gpuens.data.job import Section
from gpuens.predictors.cases import Cases
from gpuens.predictors.inputs import Inputs


@dataclass(frozen=True)
class MethodResult:
    """A method's answer for a batch of cases. A case whose mixture has no weight is unanswered."""

    mixture: Mixture  # of the volume still to come
    point: Array  # (case,), on the mixture's scale
    has_predictor: Array  # (case,)
    choices: dict[str, Array] = field(default_factory=dict)  # archive variables, each (case, ...)
    bounds: Array = None  # (case, 2): the 0.1 and 0.9 quantiles, where the method states them
    lacks_stations: Array = None  # (case,): unanswered because too many stations are missing


class Method(Section, ABC):
    """Its fields are its options. Unanswered cases fall back to climatology."""

    name: ClassVar[str]
    states_bounds: ClassVar[bool] = False
    searches_days: ClassVar[bool] = False  # it needs `Inputs.daily`

    @abstractmethod
    def forecast(self, cases: Cases) -> MethodResult | None:
        """None answers no case."""

    def candidates(self, predictors: int) -> int:
        """How many models a case may fit, which sets the size of a batch."""
        return 1

    def extra_doubles_per_case(self, inputs: Inputs) -> int:
        """Working memory for each case beyond its design and candidates."""
        return 0

    def check(self, inputs: Inputs) -> None:
        """Raises InputError for inputs that the method cannot use at all."""

    def fingerprint(self) -> str:
        """What, beyond the job, must be the same for a run to be resumed."""
        return ""
