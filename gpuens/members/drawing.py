"""Run a method on a batch of cases, fall back where it has no answer, and draw the members."""

import numpy as np

from gpuens.backends.base import Array
from gpuens.members.limits import member_limits
from gpuens.members.status import Status
from gpuens.members.variables import VARIABLES
from gpuens.models.climatology import Climatology
from gpuens.models.interface import Method, MethodResult
from gpuens.predictors.cases import Cases, inverse_transform
from gpuens.predictors.design import MIN_REGRESSION_YEARS

MIN_CLIMATOLOGY_YEARS = 3
FALLBACKS = [status for status in Status if status.name.startswith("CLIMATOLOGY")]


def draw_cases(
    cases: Cases, method: Method, slot: np.ndarray, members: Array
) -> dict[str, np.ndarray]:
    """Fill row `slot` of `members` for each case, and return the cases' other variables."""
    xp, backend = cases.xp, cases.backend
    can_run = cases.inputs.predictor_names or isinstance(method, Climatology)
    forecast = method.forecast(cases) if can_run else None
    status = _status(cases, forecast)
    floor, ceiling = member_limits(cases)
    limits = xp.stack([floor, ceiling, cases.so_far], axis=1)
    stream = backend.to_device(cases.streams)
    results = {"status": status}

    def deliver(answer: MethodResult, chosen: np.ndarray) -> None:
        def as_volume(values: Array) -> Array:
            to_come = inverse_transform(xp, values, answer.mixture.transform)
            return xp.minimum(xp.maximum(to_come, floor), ceiling) + cases.so_far

        slots = backend.to_device(np.where(chosen, slot, -1).astype(np.int32))
        backend.draw(answer.mixture, limits, stream, slots, members)
        variables = {"point": as_volume(answer.point), **answer.choices}
        if answer.bounds is not None:
            variables["bounds"] = as_volume(answer.bounds.T).T
        for name, on_device in variables.items():
            values, variable = backend.to_host(on_device), VARIABLES[name]
            if name not in results:
                results[name] = np.full(values.shape, variable.blank, variable.dtype)
            where = chosen.reshape(-1, *[1] * (values.ndim - 1))
            np.copyto(results[name], values, casting="unsafe", where=where)

    if forecast is not None:
        deliver(forecast, status == Status.OK)
    if cases.picked:
        results["box"] = np.stack([backend.to_host(box.edges) for box in cases.picked.values()], 1)
    if (fell_back := np.isin(status, FALLBACKS)).any():
        deliver(Climatology().forecast(cases), fell_back)
    return results


def _status(cases: Cases, forecast: MethodResult | None) -> np.ndarray:
    download = cases.backend.to_host
    years = download(cases.training_size)
    has_predictor = answered = lacks_stations = np.zeros(cases.count, dtype=bool)
    if forecast is not None:
        has_predictor = download(forecast.has_predictor)
        answered = download(cases.xp.any(forecast.mixture.weight > 0, axis=1))
        if forecast.lacks_stations is not None:
            lacks_stations = download(forecast.lacks_stations)
    faults = {
        Status.MISSING_SEASON_OVER: ~cases.per_case(cases.inputs.season_open[..., None]),
        Status.MISSING_TOO_FEW_YEARS: years < MIN_CLIMATOLOGY_YEARS,
        Status.CLIMATOLOGY_SHORT_RECORD: years < MIN_REGRESSION_YEARS,
        Status.CLIMATOLOGY_STATIONS_MISSING: lacks_stations,
        Status.CLIMATOLOGY_NO_PREDICTOR: ~has_predictor,
        Status.CLIMATOLOGY_NO_FIT: ~answered,
    }
    return np.select(list(faults.values()), list(faults), Status.OK).astype(np.int8)
