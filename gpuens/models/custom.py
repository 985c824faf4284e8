"""A user's own function as a method. It runs on the host, one case at a time."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Mixture
from gpuens.errors import InputError, RunError
from gpuens.models.base import Method, MethodResult
from gpuens.models.choices import by_series, predictor_choices
from gpuens.models.fingerprint import fingerprint, ignoring_own_changes
from gpuens.models.module_variables import ModuleVariables
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import build_design
from gpuens.predictors.inputs import Inputs

UserFunction: TypeAlias = Callable[
    [np.ndarray, np.ndarray, np.ndarray, np.random.Generator], ArrayLike
]
MAX_OUTCOMES = 10_000


def function_name(function: UserFunction) -> str:
    """Return the name of a function, or of a callable object's class."""
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


class UserMethod(Method):
    """Calls `function(x, y, at, random)` for each case, whose outcomes give the members.

    `x` (n, p) and `y` (n,) are the training years, and `at` (1, p) is the forecast year. The
    predictors are standardized, strongest first. The outcomes are equally likely, and the point
    forecast is their median.
    """

    name: ClassVar[str] = "user"

    function: UserFunction

    @cached_property
    def module_variables(self) -> ModuleVariables:
        return ModuleVariables.of(self.function)

    def __getstate__(self) -> dict[Any, Any]:
        return super().__getstate__() | {"module_variables": self.module_variables}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        state["module_variables"].adopt()
        super().__setstate__(state)

    def fingerprint(self) -> dict[str, str]:
        return fingerprint(self.function)

    def in_use(self) -> AbstractContextManager[None]:
        return ignoring_own_changes(self.function)

    def extra_doubles_per_case(self, inputs: Inputs) -> int:
        return 3 * MAX_OUTCOMES

    def forecast(self, cases: Cases) -> MethodResult:
        backend, predictors = cases.backend, fold_predictors(cases, "none")
        columns = predictors.series.shape[1]
        design = build_design(cases, predictors.series, predictors.target, columns)
        samples = design.samples
        x, y, count, width = map(
            backend.to_host, (samples.x, samples.y, samples.count, design.width)
        )
        outcomes_by_case = {}
        raised: dict[int, Exception] = {}
        for case in np.flatnonzero(width).tolist():
            n, rows = count[case], x[case, : width[case]].T
            arguments = rows[:n].copy(), y[case, :n].copy(), rows[n : n + 1].copy()
            try:
                outcomes_by_case[case] = self._call(cases, case, *arguments)
            except (InputError, RunError) as error:
                raised[case] = error

        components = max(map(len, outcomes_by_case.values()), default=1)
        weight, centre = np.zeros((2, cases.count, components))
        point = np.zeros(cases.count)
        for case, outcomes in outcomes_by_case.items():
            weight[case, : len(outcomes)], centre[case, : len(outcomes)] = 1.0, np.sort(outcomes)
            point[case] = np.median(outcomes)
        used = by_series(cases, design, columns)
        return MethodResult(
            Mixture(backend.to_device(weight), backend.to_device(centre), None),
            backend.to_device(point),
            design.width,
            predictor_choices(cases, samples.count, used, predictors.station_weight),
            raised=raised,
        )

    def _call(
        self, cases: Cases, case: int, x: np.ndarray, y: np.ndarray, at: np.ndarray
    ) -> np.ndarray:
        """Call the function with the case's own random generator, and check what it returns."""
        random = np.random.Generator(np.random.Philox(cases.streams[case].tolist()))
        context = f"The method '{function_name(self.function)}', at {cases.describe(case)},"
        try:
            outcomes = np.ravel(np.asarray(self.function(x, y, at, random), dtype=np.float64))
        except Exception as error:
            raise RunError(f"{context} failed: {error!r}") from error
        if not (1 <= len(outcomes) <= MAX_OUTCOMES and np.isfinite(outcomes).all()):
            raise InputError(f"{context} did not return 1 to {MAX_OUTCOMES:,} finite numbers.")
        return outcomes
