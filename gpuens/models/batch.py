"""Forecast one batch of cases: run the method, give each case its status, and draw the members."""

import numpy as np

from gpuens.backends.base import Array, within_limits
from gpuens.models.base import Method, MethodResult
from gpuens.models.climatology import Climatology
from gpuens.models.members import anomalies, draw_members, member_limits
from gpuens.models.variables import VARIABLES, Status
from gpuens.predictors.cases import Cases, inverse_transform
from gpuens.predictors.design import MIN_REGRESSION_YEARS

MIN_CLIMATOLOGY_YEARS = 3
FALLBACKS = [status for status in Status if status.name.startswith("CLIMATOLOGY")]


def draw_cases(
    cases: Cases, method: Method, slot: np.ndarray, members: Array
) -> dict[str, np.ndarray]:
    """Forecast a batch, with climatology for the cases that the method cannot forecast.

    Each case's members go into row `slot` of `members`, on the device. Its other variables are
    returned on the host, each (case, ...).
    """
    xp, backend = cases.xp, cases.backend
    can_run = cases.inputs.predictor_names or isinstance(method, Climatology)
    forecast = method.forecast(cases) if can_run else None
    status = _status(cases, forecast)
    limits = member_limits(cases)
    results = {"status": status}

    def draw_and_record(result: MethodResult, chosen: np.ndarray) -> None:
        def as_volume(values: Array) -> Array:
            return within_limits(
                xp, inverse_transform(xp, values, result.mixture.transform), limits
            )

        errors = anomalies(cases) if result.errors is None else result.errors
        draw_members(cases, result.mixture, errors, limits, np.where(chosen, slot, -1), members)
        variables = {"point": as_volume(result.point[:, None])[:, 0], **result.choices}
        if result.bounds is not None:
            variables["bounds"] = as_volume(result.bounds)
        for name, on_device in variables.items():
            values, variable = backend.to_host(on_device), VARIABLES[name]
            if name not in results:
                results[name] = np.full(values.shape, variable.blank, variable.dtype)
            where = chosen.reshape(-1, *[1] * (values.ndim - 1))
            np.copyto(results[name], values, casting="unsafe", where=where)

    if forecast is not None:
        draw_and_record(forecast, status == Status.OK)
    if cases.picked:
        results["box"] = np.stack([backend.to_host(box.edges) for box in cases.picked.values()], 1)
    fell_back = np.isin(status, FALLBACKS)
    if fell_back.any():
        draw_and_record(Climatology().forecast(cases), fell_back)
    return results


def _status(cases: Cases, forecast: MethodResult | None) -> np.ndarray:
    """Give each case the first status whose condition it meets, or else OK."""
    download = cases.backend.to_host
    years = download(cases.training_size)
    has_predictor = has_fit = lacks_stations = np.zeros(cases.count, dtype=bool)
    if forecast is not None:
        has_predictor = download(forecast.has_predictor)
        has_fit = download(cases.xp.any(forecast.mixture.weight > 0, axis=1))
        if forecast.lacks_stations is not None:
            lacks_stations = download(forecast.lacks_stations)
    conditions = {
        Status.MISSING_SEASON_OVER: ~cases.per_case(cases.inputs.season_open[..., None]),
        Status.MISSING_TOO_FEW_YEARS: years < MIN_CLIMATOLOGY_YEARS,
        Status.CLIMATOLOGY_SHORT_RECORD: years < MIN_REGRESSION_YEARS,
        Status.CLIMATOLOGY_STATIONS_MISSING: lacks_stations,
        Status.CLIMATOLOGY_NO_PREDICTOR: ~has_predictor,
        Status.CLIMATOLOGY_NO_FIT: ~has_fit,
    }
    return np.select(list(conditions.values()), list(conditions), Status.OK).astype(np.int8)
