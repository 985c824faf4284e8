"""Check a back end by forecasting a few made-up years with a method, on it and on another.

That compiles the kernels which the method needs, and no other method's, and calls each of the GPU's
libraries that the method calls.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Self

import numpy as np
import xarray as xr

from gpuens.backends.base import Backend
from gpuens.backends.numpy import NumpyBackend
from gpuens.backends.select import check_agreement, host_backend
from gpuens.data.job import Data, Hindcast, JobSpec
from gpuens.errors import InputError
from gpuens.models.base import Method
from gpuens.models.custom import UserMethod
from gpuens.models.ensemble import RunConfig, compute_block
from gpuens.models.variables import extra_sizes
from gpuens.predictors.inputs import Inputs, RegionCorrelations
from gpuens.predictors.issue_dates import inputs_as_of_issues
from gpuens.predictors.issue_values import IssueValues
from gpuens.predictors.region import PAIRS

YEARS = np.arange(1991, 2015)
FORECAST_YEARS = 3
STATIONS = 3
SETTINGS = Hindcast(issues=("03-01",), members=100)


@dataclass(frozen=True)
class MethodCheck:
    """A self-check for `choose_backend`. Two are equal if their methods' options are."""

    description: str
    method: Method = field(compare=False)

    @classmethod
    def of(cls, method: Method) -> Self:
        """Make a method's check. A user's function is never called on made-up data."""
        if isinstance(method, UserMethod):
            return cls(method.name, UserMethod(function=_training_outcomes))
        return cls(repr(method), method)

    def __call__(self, backend: Backend) -> None:
        """Raise SelfCheckError if a GPU differs from the CPU, or the CPU's kernels from NumPy."""
        reference = (host_backend() if backend.name == "cuda" else NumpyBackend(), backend)
        expected, actual = (self._forecast(each) for each in reference)
        if backend.precision != "float64":  # rounding may then change the members' order
            expected["members"].sort()
            actual["members"].sort()
        check_agreement(expected, actual, backend.precision)

    def _forecast(self, backend: Backend) -> dict[str, np.ndarray]:
        inputs = _made_up_inputs(is_table=False, searches_days=self.method.searches_days)
        try:
            self.method.check(inputs)
        except InputError:
            inputs = _made_up_inputs(is_table=True, searches_days=False)
        sizes = extra_sizes(inputs, SETTINGS.members, self.method.states_bounds)
        config = RunConfig(self.method, SETTINGS, slice(0, FORECAST_YEARS), sizes)
        forecasts = compute_block(inputs, config.forecast_years, config, backend)
        return {
            "point forecasts": forecasts.variables["point"],
            "members": forecasts.rows["volume"].dense(),
        }


def _training_outcomes(
    x: np.ndarray, y: np.ndarray, at: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    return y


@cache
def _made_up_inputs(is_table: bool, searches_days: bool) -> Inputs:
    """Make one site whose volume follows a few stations' snow and precipitation."""
    random = np.random.default_rng(0)
    wetness = random.lognormal(0, 0.3, len(YEARS))
    outcome, *totals = wetness * random.lognormal(0, 0.1, (1 + 2 * STATIONS, len(YEARS)))
    names = [f"station_{number}" for number in range(STATIONS)]
    records = xr.Dataset(
        {
            "outcome": (("site", "year"), 100 * outcome[None]),
            "season_start": ("site", [4]),
            "season_end": ("site", [7]),
        },
        coords={"site": ["site"], "year": YEARS},
    )
    if is_table:
        records.coords["column"] = names
        records["predictor_table"] = ("site", "column", "year"), [totals[:STATIONS]]
        records["known"] = ("issue", "column"), np.ones((1, STATIONS), bool)
        records["known_last"] = "column", np.ones(STATIONS, bool)
    else:
        daily = (random.gamma(2.0, 0.05, (366, 2 * STATIONS, len(YEARS))) * totals).cumsum(axis=0)
        records.coords["station"] = names
        records["swe"] = ("day", "station", "year"), daily[:, :STATIONS].copy()
        records["precip"] = ("day", "station", "year"), daily[:, STATIONS:].copy()
        records["site_station"] = ("site", "slot"), np.arange(STATIONS)[None]
        records["station_prior"] = ("site", "slot"), np.ones((1, STATIONS))
    job = JobSpec.model_construct(data=Data.model_construct(), hindcast=SETTINGS)
    inputs = inputs_as_of_issues(records, job, searches_days=searches_days)
    return inputs if is_table else _with_series_and_region(inputs)


def _with_series_and_region(inputs: Inputs) -> Inputs:
    """Add a short series that knows more than the stations do, and a region's correlations."""
    outlook = np.where(YEARS[14] > YEARS, inputs.outcome + YEARS % 3, np.nan)
    draws = (1, 1, FORECAST_YEARS)
    return replace(
        inputs,
        direct_names=("outlook",),
        direct_values=IssueValues.of(outlook[None, None]),
        series_names=("outlook",),
        region=RegionCorrelations(
            np.full((*draws, len(PAIRS[0])), 0.7, np.float32), np.ones(draws, np.float32), 0
        ),
    )
