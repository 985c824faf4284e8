"""What a forecast method is, and what it returns."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import ClassVar

from gpuens.backends.base import Array, Mixture
from gpuens.data.job import JobSpec, Section
from gpuens.predictors.cases import Cases
from gpuens.predictors.inputs import Inputs


@dataclass(frozen=True)
class MethodResult:
    """A method's forecast distributions for a batch of cases.

    A case whose mixture has no weight has no forecast, and falls back to climatology.
    """

    mixture: Mixture  # of the volume still to come
    point: Array  # (case,), on the mixture's scale
    has_predictor: Array  # (case,): flags, or the number of predictors
    choices: dict[str, Array] = field(default_factory=dict)  # archive variables, each (case, ...)
    bounds: Array = None  # (case, 2): the 0.1 and 0.9 quantiles, where the method states them
    errors: Array = None  # (case, year), which order the members; by default climatology's
    lacks_stations: Array = None  # (case,): too many stations are missing for a forecast
    raised: dict[int, Exception] = field(default_factory=dict)  # by case


class Method(Section, ABC):
    """A forecast method. Its fields are the options in the job's `[options.NAME]`."""

    name: ClassVar[str]
    states_bounds: ClassVar[bool] = False  # it gives `MethodResult.bounds`
    has_local_fits: ClassVar[bool] = False  # which a GPU can do in single precision
    searches_days: ClassVar[bool] = False  # it needs `Inputs.daily`
    takes_winter_flow: ClassVar[bool] = False  # gauged flow from before the season
    takes_region_flow: ClassVar[bool] = True  # as one more predictor
    learns_from_region: ClassVar[bool] = False  # it needs `Inputs.region`

    @abstractmethod
    def forecast(self, cases: Cases) -> MethodResult | None:
        """Fit and forecast each case, or return None if the method can forecast none."""

    def candidates(self, predictors: int) -> int:
        """Count the models that a case may fit, which sets the size of a batch."""
        return 1

    def extra_doubles_per_case(self, inputs: Inputs) -> int:
        """Estimate a case's working memory beyond its design and candidates."""
        return 0

    def check(self, inputs: Inputs) -> None:
        """Raise InputError for inputs that the method cannot use at all."""

    def unused_sections(self, job: JobSpec) -> tuple[str, ...]:
        """Name those of a job's "series" and "climate" whose predictors the method leaves out."""
        return ()

    def fingerprint(self) -> dict[str, str]:
        """Digest each part of what, beyond the job, must be the same for a run to be resumed."""
        return {}

    def in_use(self) -> AbstractContextManager[None]:
        """Return the context within which a run calls the method."""
        return nullcontext()
