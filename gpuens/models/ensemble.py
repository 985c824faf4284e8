"""From a method's forecasts to ensemble members, for a block of sites and years."""

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, Backend, Summary
from gpuens.data.job import Hindcast
from gpuens.models.base import Method, MethodResult
from gpuens.models.climatology import Climatology
from gpuens.models.variables import VARIABLES, Status, kept_variables
from gpuens.predictors.cases import Cases, inverse_transform
from gpuens.predictors.design import MIN_REGRESSION_YEARS
from gpuens.predictors.folds import make_folds
from gpuens.predictors.inputs import Inputs

MIN_CLIMATOLOGY_YEARS = 3
FALLBACKS = [status for status in Status if status.name.startswith("CLIMATOLOGY")]


TIMES_THE_RECORD = 3.0
FLOAT32_MARGIN = 2e-7  # so that rounding a member cannot take it below what has been observed


@dataclass(frozen=True)
class RunConfig:
    """What all the tasks of a run share."""

    method: Method
    settings: Hindcast
    forecast_years: slice  # positions among the inputs' years
    extra_sizes: dict[str, int]
    held_out_years: int = 1  # under leave-one-out: the year forecast, and any that traces reach

    @property
    def repeat_shape(self) -> tuple[int, ...]:
        return (self.settings.repeats,) if self.settings.validation == "drop10" else ()


def compute_block(
    inputs: Inputs, years: slice, config: RunConfig, backend: Backend
) -> dict[str, np.ndarray]:
    """The archive's variables for these sites and `years`, counted among the forecast years."""
    block = slice(*(config.forecast_years.start + edge for edge in (years.start, years.stop)))
    folds = make_folds(inputs, config.settings, config.forecast_years, block, config.held_out_years)
    issues, repeats = len(inputs.issues), math.prod(config.repeat_shape)
    shape = (len(inputs.sites), issues, block.stop - block.start, *config.repeat_shape)

    # Members are drawn only for real folds, which under drop-10% are a tenth of the block.
    real = np.repeat(folds.real[:, None], issues, axis=1)
    slot = np.where(real, real.cumsum().reshape(real.shape) - 1, -1)
    site, issue, fold = np.nonzero(real)
    place = (site * issues + issue) * shape[2] + folds.year[site, fold] - block.start
    place = place * repeats + folds.repeat[site, fold]

    members = backend.blank_members(len(place), config.settings.members)
    kept = blank_variables(
        (math.prod(shape),), config, Status.NOT_HELD_OUT, with_volume=bool(config.repeat_shape)
    )
    kept["in_training"][place] = folds.train[site, fold]

    def run_batch(sites: slice, part: slice) -> None:
        cases = Cases(
            inputs.for_sites(sites), folds.part(sites, part), backend, config.settings.seed
        )
        slots = slot[sites, :, part].ravel()
        results = draw_cases(cases, config.method, slots, members)
        for name, values in results.items():
            if name == "station_weight":  # a batch has only as many slots as its own sites need
                kept[name][place[slots[slots >= 0]], :, : values.shape[-1]] = values[slots >= 0]
            else:
                kept[name][place[slots[slots >= 0]]] = values[slots >= 0]

    max_cases = backend.batch_bytes() // _bytes_per_case(inputs, config.method, backend)
    in_batches(run_batch, len(inputs.sites), folds.year.shape[1], max_cases // issues)
    if config.repeat_shape:
        kept["volume"][place] = backend.to_host(members)
    else:
        kept["volume"] = backend.to_host(members)
    if (weights := kept.get("station_weight")) is not None:
        # Blank beyond a site's own stations, however many the others in its batch have.
        stations = np.repeat((inputs.site_station >= 0).sum(axis=1), math.prod(shape[1:]))
        np.copyto(weights, np.nan, where=np.arange(weights.shape[-1]) >= stations[:, None, None])
    return {name: values.reshape(*shape, *values.shape[1:]) for name, values in kept.items()}


def blank_variables(
    shape: tuple[int, ...], config: RunConfig, status: Status, with_volume: bool = True
) -> dict[str, np.ndarray]:
    return {
        name: np.full(
            (*shape, *(config.extra_sizes[dimension] for dimension in variable.extra)),
            status if name == "status" else variable.blank,
            variable.dtype,
        )
        for name, variable in kept_variables(config.extra_sizes).items()
        if name != "volume" or with_volume
    }


def _bytes_per_case(inputs: Inputs, method: Method, backend: Backend) -> int:
    """A rough count of the temporaries that are alive at once."""
    years, predictors = len(inputs.years), len(inputs.predictor_names)
    stations: int = len(inputs.elements) * inputs.site_station.shape[1]
    per_candidate = len(Summary) + 6 + (years if backend.holds_every_estimate else 0)
    models = per_candidate * method.candidates(predictors) + method.extra_doubles_per_case(inputs)
    models += 12 * max((len(search.edges) for search in inputs.searches), default=0)
    return 8 * (8 * (predictors + 2) * years + 6 * stations + models)


def in_batches(run: Callable[[slice, slice], None], sites: int, folds: int, most: int) -> None:
    """Run slices of at `most` so many sites × folds, and halve that if memory runs out."""
    waiting = [(range(sites), range(folds))] if folds else []
    while waiting:
        some_sites, some_folds = waiting.pop()
        size = len(some_sites) * len(some_folds)
        if size <= max(most, 1):
            try:
                run(*(slice(part.start, part.stop) for part in (some_sites, some_folds)))
                continue
            except MemoryError:  # CuPy's is one too
                if size == 1:
                    raise
                most = size // 2
        if half := len(some_sites) // 2:
            waiting += [(some_sites[half:], some_folds), (some_sites[:half], some_folds)]
        else:
            half = len(some_folds) // 2
            waiting += [(some_sites, some_folds[half:]), (some_sites, some_folds[:half])]


def compute_isolating_failures(
    inputs: Inputs, years: slice, config: RunConfig, backend: Backend
) -> tuple[dict[str, np.ndarray], dict[str, Exception]]:
    """The block's variables, and the error of each site that is blank in them.

    A block that raises is halved. No site's bits depend on its company, so the others are exact.
    """
    sites = len(inputs.sites)
    try:
        return compute_block(inputs, years, config, backend), {}
    except Exception as error:
        traceback.clear_frames(error.__traceback__)  # they hold the batch's arrays
        if sites == 1:
            shape = (1, len(inputs.issues), years.stop - years.start, *config.repeat_shape)
            return blank_variables(shape, config, Status.FAILED), {inputs.sites[0]: error}
    (first, errors), (second, more_errors) = (
        compute_isolating_failures(inputs.for_sites(half), years, config, backend)
        for half in (slice(0, sites // 2), slice(sites // 2, sites))
    )
    joined = {name: np.concatenate([first[name], second[name]]) for name in first}
    return joined, errors | more_errors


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


def member_limits(cases: Cases) -> tuple[Array, Array]:
    """A floor and a ceiling on the volume still to come, each (case,), from training years alone.

    Where flow has never been negative, the total cannot end below what has already passed.
    """
    inputs, folds, upload = cases.inputs, cases.folds, cases.backend.to_device
    negative = (inputs.outcome < 0) | (inputs.monthly < 0).any(axis=1)
    signed = cases.per_case((folds.train & negative[:, None])[:, None].any(axis=-1))
    record = np.where(folds.train, np.abs(inputs.outcome)[:, None], 0.0)[:, None].max(axis=-1)
    reach = TIMES_THE_RECORD * cases.per_case(record)

    months = np.take_along_axis(np.nan_to_num(inputs.monthly), folds.year[:, None], axis=2)
    passed = np.zeros(cases.shape)
    for month in range(months.shape[1]):
        passed += inputs.months_due[:, :, None, month] * months[:, None, month]
    least = passed.ravel() + FLOAT32_MARGIN * np.abs(passed.ravel())
    floor = cases.xp.where(upload(signed), upload(-reach), upload(least) - cases.so_far)
    return floor, cases.xp.maximum(upload(reach), floor)
