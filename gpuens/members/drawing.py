"""Run a method on a batch of cases, fall back where it has no answer, and draw the members."""

import numpy as np

from gpuens.backends.interface import Array
from gpuens.backends.philox import key_for
from gpuens.members.status import Status
from gpuens.members.variables import VARIABLES
from gpuens.models.climatology import Climatology
from gpuens.models.interface import Forecast, Method
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import LEAST_REGRESSION_YEARS
from gpuens.predictors.transforms import restored
from gpuens.water_year import month_and_day

LEAST_CLIMATOLOGY_YEARS = 3


def draw_cases(
    cases: Cases, method: Method, seed: int, slot: np.ndarray, members: Array
) -> dict[str, np.ndarray]:
    """Fill row `slot` of `members` for each case, and return the cases' other variables."""
    xp, backend = cases.xp, cases.backend
    forecast = method.forecast(cases)
    status = _status(cases, forecast)
    fell_back = (status >= Status.CLIMATOLOGY_SHORT_RECORD) & (status <= Status.CLIMATOLOGY_NO_FIT)

    floor = backend.to_device(np.where(cases.never_negative, 0.0, -np.inf))
    bounds = xp.stack([floor, xp.full_like(floor, xp.inf), cases.so_far], axis=1)
    stream = backend.to_device(_streams(cases, seed))
    results = {"status": status}

    def deliver(answer: Forecast, chosen: np.ndarray) -> None:
        slots = backend.to_device(np.where(chosen, slot, -1).astype(np.int32))
        backend.draw(answer.mixture, bounds, stream, slots, members)
        point = xp.maximum(restored(xp, answer.point, answer.mixture.transform), floor)
        for name, on_device in {"point": point + cases.so_far, **answer.choices}.items():
            values, variable = backend.to_host(on_device), VARIABLES[name]
            if name not in results:
                results[name] = np.full(values.shape, variable.blank, variable.dtype)
            results[name][chosen] = values[chosen]

    if forecast is not None:
        deliver(forecast, status == Status.OK)
    if fell_back.any():
        deliver(Climatology().forecast(cases), fell_back)
    return results


def _status(cases: Cases, forecast: Forecast | None) -> np.ndarray:
    download = cases.backend.to_host
    years = download(cases.training_size)
    has_predictor = answered = np.zeros(cases.count, dtype=bool)
    if forecast is not None:
        has_predictor = download(forecast.has_predictor)
        answered = download(cases.xp.any(forecast.mixture.weight > 0, axis=1))
    faults = {
        Status.MISSING_SEASON_OVER: ~cases.per_case(cases.inputs.season_open[..., None]),
        Status.MISSING_TOO_FEW_YEARS: years < LEAST_CLIMATOLOGY_YEARS,
        Status.CLIMATOLOGY_SHORT_RECORD: years < LEAST_REGRESSION_YEARS,
        Status.CLIMATOLOGY_NO_PREDICTOR: ~has_predictor,
        Status.CLIMATOLOGY_NO_FIT: ~answered,
    }
    return np.select(list(faults.values()), list(faults), Status.OK).astype(np.int8)


def _streams(cases: Cases, seed: int) -> np.ndarray:
    """Philox keys and counters that name a forecast, wherever and whenever it is computed."""
    inputs, folds = cases.inputs, cases.folds
    keys = np.array([key_for(seed, f"site {site}") for site in inputs.sites])
    issues = np.array([100 * month + day for month, day in map(month_and_day, inputs.issues)])
    words = (
        keys[:, :1, None],
        keys[:, 1:, None],
        inputs.years[folds.year][:, None],
        issues[:, None],
        folds.repeat[:, None],
    )
    return np.stack([cases.per_case(word) for word in words], axis=1).astype(np.uint32)
