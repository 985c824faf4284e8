"""A user's own function as a method. It runs on the host, one case at a time."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gpuens.backends.base import Mixture
from gpuens.errors import InputError, RunError
from gpuens.models.base import Method, MethodResult, by_series, predictor_choices
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import build_design
from gpuens.predictors.inputs import Inputs

UserFunction: TypeAlias = Callable[
    [np.ndarray, np.ndarray, np.ndarray, np.random.Generator], ArrayLike
]
MAX_OUTCOMES = 10_000


def function_name(function: UserFunction) -> str:
    return getattr(function, "__name__", type(function).__name__)


class UserMethod(Method):
    name: ClassVar[str] = "user"

    function: UserFunction

    def fingerprint(self) -> str:
        source = ""
        with suppress(OSError, TypeError):
            source = inspect.getsource(self.function)
        return hashlib.sha256(source.encode()).hexdigest()[:16]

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
        answers = {}
        for case in np.flatnonzero(width).tolist():
            n, rows = count[case], x[case, : width[case]].T
            arguments = rows[:n].copy(), y[case, :n].copy(), rows[n : n + 1].copy()
            answers[case] = self._call(cases, case, *arguments)

        weight, centre = np.zeros((2, cases.count, max(map(len, answers.values()), default=1)))
        point = np.zeros(cases.count)
        for case, outcomes in answers.items():
            weight[case, : len(outcomes)], centre[case, : len(outcomes)] = 1.0, outcomes
            point[case] = np.median(outcomes)
        used = by_series(cases, design, columns)
        return MethodResult(
            Mixture(*map(backend.to_device, (weight, centre, np.zeros_like(centre)))),
            backend.to_device(point),
            design.width > 0,
            predictor_choices(cases, samples.count, used, predictors.station_weight),
        )

    def _call(
        self, cases: Cases, case: int, x: np.ndarray, y: np.ndarray, at: np.ndarray
    ) -> np.ndarray:
        random = np.random.Generator(np.random.Philox(cases.streams[case].tolist()))
        place = f"The method '{function_name(self.function)}', at {cases.describe(case)},"
        try:
            outcomes = np.ravel(np.asarray(self.function(x, y, at, random), dtype=np.float64))
        except Exception as error:
            raise RunError(f"{place} failed: {error!r}") from error
        if not (1 <= len(outcomes) <= MAX_OUTCOMES and np.isfinite(outcomes).all()):
            raise InputError(f"{place} did not return 1 to {MAX_OUTCOMES:,} finite numbers.")
        return outcomes
