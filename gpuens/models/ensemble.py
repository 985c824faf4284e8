"""From a method's forecasts to ensemble members, for a block of sites and years."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, Backend, Integers, Precision, Summary
from gpuens.backends.select import self_check
from gpuens.data.job import Hindcast
from gpuens.models.base import Method
from gpuens.models.batch import draw_cases
from gpuens.models.failures import SiteFailure, method_error, record_failure
from gpuens.models.rows import Rows, cells_of
from gpuens.models.variables import Status, Variable, kept_variables
from gpuens.predictors.cases import Cases
from gpuens.predictors.folds import make_folds
from gpuens.predictors.inputs import Inputs

NOT_DRAWN = [status for status in Status if status.name.startswith(("MISSING", "FAILED"))]


@dataclass(frozen=True)
class RunConfig:
    """What all the tasks of a run share."""

    method: Method
    settings: Hindcast
    forecast_years: slice  # positions among the inputs' years
    extra_sizes: dict[str, int]  # see `variables.extra_sizes`
    held_out_years: int = 1  # under leave-one-out: the forecast year, and any that traces cover
    draws_last_year_only: bool = False  # the earlier ones need only their point forecasts

    @property
    def precision(self) -> Precision:
        """That of the local fits, if the method has any. All else is in double precision."""
        return self.settings.precision if self.method.has_local_fits else "float64"

    @property
    def repeat_shape(self) -> tuple[int, ...]:
        """The shape of the archive's repeat dimension, which only drop10 has."""
        return (self.settings.repeats,) if self.settings.validation == "drop10" else ()


@dataclass(frozen=True)
class BlockForecasts:
    """The archive's variables, for a block of sites and years."""

    variables: dict[str, np.ndarray]  # the small ones, each (site, issue, year[, repeat], ...)
    rows: dict[str, Rows]  # the members and the stations' weights
    failures: dict[str, SiteFailure]  # by site


def compute_block(
    inputs: Inputs, years: slice, config: RunConfig, backend: Backend, *, isolate: bool = False
) -> BlockForecasts:
    """Forecast these sites in `years`, which are positions among the forecast years.

    The steps are to make the folds, and to fit and draw them in batches that fit in memory.
    Members are drawn into one array on the device, which is downloaded once. It has a row for each
    forecast, in the order of `Rows`, so that it is stored as it is. With one site, one issue date,
    three years and two repeats of drop10, which drop the last year and then the first:

        fold   year   repeat   row   cell of the flattened (year, repeat)
        0      2      0        1     4
        1      0      1        0     1

    With `isolate`, a batch that raises is split until the forecasts that raise are alone. They get
    the status FAILED, and the others are unchanged to the last bit.
    """
    first = config.forecast_years.start
    block = slice(first + years.start, first + years.stop)
    folds = make_folds(inputs, config.settings, config.forecast_years, block, config.held_out_years)
    shape = _block_shape(inputs, years, config)
    sites, issues = shape[:2]

    # Number the forecasts. `first_row` is (site, fold): the row of the first issue date.
    draw = (folds.year - block.start) * math.prod(config.repeat_shape) + folds.repeat
    site, fold = np.nonzero(folds.real)
    fold = fold[np.lexsort((draw[site, fold], site))]
    first_row = np.zeros(folds.real.shape, np.int64)
    first_row[site, fold] = issues * np.arange(len(site))
    cell = cells_of(site, draw[site, fold], shape)

    first_drawn = config.forecast_years.stop - 1 if config.draws_last_year_only else 0
    is_drawn = np.repeat(folds.year[site, fold] >= first_drawn, issues)
    drawn_cell = cell[is_drawn]
    member_row = np.append(np.where(is_drawn, is_drawn.cumsum() - 1, -1), -1)  # by row, or -1

    # The large variables share one array, so that they are downloaded together.
    shapes = {
        name: (len(drawn_cell), *_extra_shape(variable, config))
        for name, variable in _variables(config, in_rows=True).items()
    }
    on_device = backend.empty((sum(map(math.prod, shapes.values())),), np.float32)
    large = _views(on_device, shapes)
    variables = _blank_variables((math.prod(shape),), config, Status.NOT_HELD_OUT)
    variables["in_training"][cell.reshape(-1, issues)] = folds.train[site, fold][:, None]

    failures: dict[str, SiteFailure] = {}

    def slots_of(some: slice, dates: slice, part: slice) -> Integers:
        rows = first_row[some, None, part] + np.arange(issues)[dates, None]
        return np.where(folds.real[some, None, part], rows, -1).ravel()

    def place_of(slot: int) -> tuple[str, tuple[int, ...]]:
        site, issue, year, *repeat = map(int, np.unravel_index(cell[slot], shape))
        return inputs.sites[site], (int(inputs.years[block][year]), issue, *repeat)

    def run_batch(some: slice, dates: slice, part: slice) -> None:
        own = inputs if some == slice(0, sites) else inputs.for_sites(some)
        own = own if dates == slice(0, issues) else own.for_issues(dates)
        cases = Cases(own, folds.part(some, part), backend, config.settings.seed)
        slots = slots_of(some, dates, part)
        results, raised = draw_cases(
            cases, config.method, member_row[slots], large["volume"], large.get("station_weight")
        )
        real = slice(None) if slots.min() >= 0 else slots >= 0
        cells = cell[slots[real]]
        for name, values in results.items():
            variables[name][cells] = values[real]
        for case, error in raised.items():
            if slots[case] >= 0:
                record_failure(failures, *place_of(slots[case]), error)

    def give_up(some: slice, dates: slice, part: slice, error: Exception) -> None:
        if backend.is_device_error(error):
            raise error
        if not failures:
            self_check(backend)  # if it is the GPU that has failed, every forecast would in turn
        if (slot := slots_of(some, dates, part).item()) >= 0:
            variables["status"][cell[slot]] = Status.FAILED
            name, place = place_of(slot)
            case = f"site {name}, issue {inputs.issues[dates.start]}, year {place[0]}"
            record_failure(failures, name, place, method_error(config.method.name, case, error))

    extent = sites, issues, folds.year.shape[1]
    case_bytes = _bytes_per_case(inputs, extent[2], config.method, backend)
    # A search of the days serves all of a fold's issue dates at once, so those are split last.
    axes = (0, 2, 1) if config.method.searches_days else (0, 1, 2)
    max_cases = backend.batch_bytes() // case_bytes
    _run_in_batches(run_batch, extent, axes, max_cases, give_up if isolate else None)

    on_host = _views(backend.to_host(on_device), shapes)
    on_host["volume"][np.isin(variables["status"][drawn_cell], NOT_DRAWN)] = np.nan
    if failures and "station_weight" in on_host:
        on_host["station_weight"][variables["status"][drawn_cell] == Status.FAILED] = np.nan
    return BlockForecasts(
        {name: values.reshape(*shape, *values.shape[1:]) for name, values in variables.items()},
        {name: Rows(shape, drawn_cell, values) for name, values in on_host.items()},
        failures,
    )


def compute_isolating_failures(
    inputs: Inputs, years: slice, config: RunConfig, backend: Backend
) -> BlockForecasts:
    """Run `compute_block`, so that what raises an error does not stop the other forecasts.

    An error that is no one forecast's, such as one in making the folds, is traced to its site by
    halving the block. That site's forecasts all fail.
    """
    sites = len(inputs.sites)
    try:
        return compute_block(inputs, years, config, backend, isolate=True)
    except Exception as error:
        if backend.is_device_error(error):
            raise
        if sites == 1:
            return _failed_block(inputs, years, config, error)
    first, second = (
        compute_isolating_failures(inputs.for_sites(half), years, config, backend)
        for half in (slice(0, sites // 2), slice(sites // 2, sites))
    )
    return BlockForecasts(
        {
            name: np.concatenate([values, second.variables[name]])
            for name, values in first.variables.items()
        },
        {name: Rows.joined([rows, second.rows[name]]) for name, rows in first.rows.items()},
        first.failures | second.failures,
    )


def _views(flat: Array, shapes: dict[str, tuple[int, ...]]) -> dict[str, Array]:
    """Cut a flat array into arrays of these shapes, which share its memory."""
    views, start = {}, 0
    for name, shape in shapes.items():
        views[name] = flat[start : (start := start + math.prod(shape))].reshape(shape)
    return views


def _block_shape(inputs: Inputs, years: slice, config: RunConfig) -> tuple[int, ...]:
    return (len(inputs.sites), len(inputs.issues), years.stop - years.start, *config.repeat_shape)


def _extra_shape(variable: Variable, config: RunConfig) -> tuple[int, ...]:
    return tuple(config.extra_sizes[dimension] for dimension in variable.extra)


def _variables(config: RunConfig, *, in_rows: bool) -> dict[str, Variable]:
    kept = kept_variables(config.extra_sizes)
    return {name: variable for name, variable in kept.items() if variable.in_rows == in_rows}


def _blank_variables(
    shape: tuple[int, ...], config: RunConfig, status: Status
) -> dict[str, np.ndarray]:
    return {
        name: np.full(
            (*shape, *_extra_shape(variable, config)),
            status if name == "status" else variable.blank,
            variable.dtype,
        )
        for name, variable in _variables(config, in_rows=False).items()
    }


def _failed_block(
    inputs: Inputs, years: slice, config: RunConfig, error: Exception
) -> BlockForecasts:
    shape, no_cells = _block_shape(inputs, years, config), np.empty(0, np.int64)
    failures: dict[str, SiteFailure] = {}
    for year in inputs.years[config.forecast_years][years].tolist():
        record_failure(failures, inputs.sites[0], (year,), error)
    rows = {
        name: Rows(shape, no_cells, np.empty((0, *_extra_shape(variable, config)), np.float32))
        for name, variable in _variables(config, in_rows=True).items()
    }
    return BlockForecasts(_blank_variables(shape, config, Status.FAILED), rows, failures)


def _bytes_per_case(inputs: Inputs, folds: int, method: Method, backend: Backend) -> int:
    """Estimate the bytes of a case's temporaries that are alive at once."""
    years, predictors = len(inputs.years), len(inputs.predictor_names)
    stations: int = len(inputs.elements) * inputs.site_station.shape[1]
    readings = 4 * stations * years // max(folds, 1)  # the folds share them
    per_candidate = len(Summary) + 4 + (years if backend.holds_every_estimate else 0)
    models = per_candidate * method.candidates(predictors) + method.extra_doubles_per_case(inputs)
    models += 12 * max((len(search.edges) for search in inputs.searches), default=0)
    return 8 * ((4 * predictors + 16) * years + 2 * stations + readings + models)


def _run_in_batches(
    run: Callable[[slice, slice, slice], None],
    extent: tuple[int, int, int],
    axes: tuple[int, int, int],
    max_cases: int,
    give_up: Callable[[slice, slice, slice, Exception], None] | None = None,
) -> None:
    """Call `run(sites, issues, folds)` on slices of `extent` that cover at most `max_cases`.

    A batch that is too large is cut evenly along the first of `axes` that can be cut. If memory
    runs out even so, `max_cases` is lowered. Given `give_up`, a batch that raises anything else is
    halved too, and `give_up` is called for each single case that raises.
    """
    waiting = [tuple(map(range, extent))] if all(extent) else []
    while waiting:
        batch = waiting.pop()
        size, limit = math.prod(map(len, batch)), max_cases
        if size <= max(max_cases, 1):
            sites, issues, folds = (slice(part.start, part.stop) for part in batch)
            try:
                run(sites, issues, folds)
                continue
            except Exception as error:
                if size == 1 and give_up:
                    give_up(sites, issues, folds, error)
                    continue
                if isinstance(error, MemoryError) and size > 1:  # CuPy's is one too
                    max_cases = size // 2
                elif not give_up:
                    raise
                limit = size // 2
        axis = next(axis for axis in axes if len(batch[axis]) > 1)
        whole = batch[axis]
        pieces = math.ceil(len(whole) / max(1, len(whole) * limit // size))
        for piece in reversed(range(pieces)):
            part = whole[len(whole) * piece // pieces : len(whole) * (piece + 1) // pieces]
            waiting.append((*batch[:axis], part, *batch[axis + 1 :]))
