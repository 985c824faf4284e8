"""Forecast one batch of cases: run the method, give each case its status, and draw the members."""

from functools import cache
from typing import Annotated

import numpy as np

from gpuens.backends.base import Array, Booleans, Floats
from gpuens.backends.kernels import kernel
from gpuens.models.base import Method, MethodResult
from gpuens.models.choices import station_shares
from gpuens.models.climatology import Climatology
from gpuens.models.members import as_volumes, draw_members, limits_of
from gpuens.models.variables import VARIABLES, Status
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import MIN_REGRESSION_YEARS

MIN_CLIMATOLOGY_YEARS = 3
FALLBACKS = [status for status in Status if status.name.startswith("CLIMATOLOGY")]


def draw_cases(
    cases: Cases, method: Method, slot: np.ndarray, members: Array, shares: Array = None
) -> tuple[dict[str, np.ndarray], dict[int, Exception]]:
    """Forecast a batch, with climatology for the cases that the method cannot forecast.

    Each case's members go into row `slot` of `members`, and its stations' weights into that of
    `shares`, if they are kept. Both are on the device. Its other variables are returned on the
    host, each (case, ...), with the errors of the cases that failed. The host waits for the device
    once, and once more if any falls back.
    """
    can_run = cases.inputs.predictor_names or isinstance(method, Climatology)
    forecast, limits = method.forecast(cases) if can_run else None, limits_of(cases)
    climatology = cache(lambda: Climatology().forecast(cases))
    wanted = {"limits": limits, "years": cases.training_size}
    if forecast is not None:
        wanted |= _variables(forecast) | _flags(cases, forecast)
    if cases.picked:
        wanted["box"] = cases.xp.stack([box.edges for box in cases.picked.values()], axis=1)
    on_host = cases.backend.to_host_all(wanted)
    raised = forecast.raised if forecast else {}
    status = _status(cases, on_host, list(raised))
    results = {"status": status} | ({"box": on_host["box"]} if cases.picked else {})

    def draw_and_record(
        result: MethodResult, downloaded: dict[str, np.ndarray], chosen: np.ndarray
    ) -> None:
        if (rows := np.where(chosen, slot, -1)).max() >= 0:
            errors = climatology().errors if result.errors is None else result.errors
            draw_members(cases, result.mixture, errors, limits, rows, members)
        for name in _variables(result):
            values, variable = downloaded[name], VARIABLES[name]
            if variable.is_volume:
                as_rows, transform = values.reshape(cases.count, -1), result.mixture.transform
                values = as_volumes(as_rows, transform, on_host["limits"]).reshape(values.shape)
            if name in results:
                results[name][chosen] = values[chosen]
            else:
                results[name] = values.astype(variable.dtype, copy=False)
                results[name][~chosen] = variable.blank

    if forecast is not None:
        draw_and_record(forecast, on_host, status == Status.OK)
    if (fell_back := np.isin(status, FALLBACKS)).any():
        downloaded = cases.backend.to_host_all(_variables(climatology()))
        draw_and_record(climatology(), downloaded, fell_back)
    if shares is not None:
        _record_shares(cases, forecast.choices if forecast else {}, status, slot, shares)
    return results, {case: error for case, error in raised.items() if status[case] == Status.FAILED}


def _variables(result: MethodResult) -> dict[str, Array]:
    bounds = {} if result.bounds is None else {"bounds": result.bounds}
    choices = {name: values for name, values in result.choices.items() if name != "station_weight"}
    return {"point": result.point, **bounds, **choices}


def _record_shares(
    cases: Cases, choices: dict[str, Array], status: np.ndarray, slot: np.ndarray, shares: Array
) -> None:
    """Store the stations' weights, which are blank unless the method made the forecast."""
    stations = cases.per_case((cases.inputs.site_station >= 0).sum(axis=1)[:, None, None])
    if "station_weight" in choices:
        weights = choices["station_weight"], choices["predictor_weight"]
        stations = np.where(status == Status.OK, stations, 0)
    else:
        weights = np.empty((cases.count, shares.shape[1], 0)), np.empty((cases.count, 0))
        stations = np.zeros_like(stations)
    station_shares(cases.backend, *weights, stations, slot, shares)


def _flags(cases: Cases, forecast: MethodResult) -> dict[str, Array]:
    """Collect what `_status` needs to know of a method's forecasts."""
    flags = {
        "has_predictor": forecast.has_predictor,
        "has_fit": has_weight(cases.backend, forecast.mixture.weight),
        "lacks_stations": forecast.lacks_stations,
    }
    return {name: values for name, values in flags.items() if values is not None}


@kernel("mixtures.hpp", items="case")
def has_weight(weight: Annotated[Floats, "case component"]) -> Annotated[Booleans, "case"]:
    """Flag the cases whose mixture has a component with weight."""
    return np.asarray((weight > 0).any(axis=1))


def _status(cases: Cases, on_host: dict[str, np.ndarray], raised: list[int]) -> np.ndarray:
    """Give each case the first status whose condition it meets, or else OK."""
    none = np.zeros(cases.count, dtype=bool)
    has_raised = none.copy()
    has_raised[raised] = True
    conditions = {
        Status.MISSING_SEASON_OVER: ~cases.per_case(cases.inputs.season_open[..., None]),
        Status.MISSING_TOO_FEW_YEARS: on_host["years"] < MIN_CLIMATOLOGY_YEARS,
        Status.CLIMATOLOGY_SHORT_RECORD: on_host["years"] < MIN_REGRESSION_YEARS,
        Status.CLIMATOLOGY_STATIONS_MISSING: on_host.get("lacks_stations", none),
        Status.CLIMATOLOGY_NO_PREDICTOR: on_host.get("has_predictor", none) == 0,
        Status.FAILED: has_raised,
        Status.CLIMATOLOGY_NO_FIT: ~on_host.get("has_fit", none),
    }
    return np.select(list(conditions.values()), list(conditions), Status.OK).astype(np.int8)
