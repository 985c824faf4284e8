"""From a method's forecasts to ensemble members, for a block of sites and years."""

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array, Backend, Precision, Summary
from gpuens.data.job import Hindcast
from gpuens.models.base import Method
from gpuens.models.batch import draw_cases
from gpuens.models.rows import Rows, cells_of
from gpuens.models.variables import Status, Variable, kept_variables
from gpuens.predictors.cases import Cases
from gpuens.predictors.folds import make_folds
from gpuens.predictors.inputs import Inputs

NOT_DRAWN = [status for status in Status if status.name.startswith("MISSING")]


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


def compute_block(
    inputs: Inputs, years: slice, config: RunConfig, backend: Backend
) -> BlockForecasts:
    """Forecast these sites in `years`, which are positions among the forecast years.

    The steps are to make the folds, and to fit and draw them in batches that fit in memory.
    Members are drawn into one array on the device, which is downloaded once. It has a row for each
    forecast, in the order of `Rows`, so that it is stored as it is. With one site, one issue date,
    three years and two repeats of drop10, which drop the last year and then the first:

        fold   year   repeat   row   cell of the flattened (year, repeat)
        0      2      0        1     4
        1      0      1        0     1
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

    def run_batch(some: slice, dates: slice, part: slice) -> None:
        own = inputs if some == slice(0, sites) else inputs.for_sites(some)
        own = own if dates == slice(0, issues) else own.for_issues(dates)
        cases = Cases(own, folds.part(some, part), backend, config.settings.seed)
        rows = first_row[some, None, part] + np.arange(issues)[dates, None]
        slots = np.where(folds.real[some, None, part], rows, -1).ravel()
        results = draw_cases(
            cases, config.method, member_row[slots], large["volume"], large.get("station_weight")
        )
        real = slice(None) if slots.min() >= 0 else slots >= 0
        cells = cell[slots[real]]
        for name, values in results.items():
            variables[name][cells] = values[real]

    extent = sites, issues, folds.year.shape[1]
    case_bytes = _bytes_per_case(inputs, extent[2], config.method, backend)
    # A search of the days serves all of a fold's issue dates at once, so those are split last.
    axes = (0, 2, 1) if config.method.searches_days else (0, 1, 2)
    _run_in_batches(run_batch, extent, axes, backend.batch_bytes() // case_bytes)

    on_host = _views(backend.to_host(on_device), shapes)
    on_host["volume"][np.isin(variables["status"][drawn_cell], NOT_DRAWN)] = np.nan
    return BlockForecasts(
        {name: values.reshape(*shape, *values.shape[1:]) for name, values in variables.items()},
        {name: Rows(shape, drawn_cell, values) for name, values in on_host.items()},
    )


def compute_isolating_failures(
    inputs: Inputs, years: slice, config: RunConfig, backend: Backend
) -> tuple[BlockForecasts, dict[str, Exception]]:
    """Run `compute_block`, so that a site which raises an error does not stop the others.

    Returns the block's forecasts, in which such sites are blank, and their errors. A block that
    raises is halved until the site is alone. No site's results depend on the others in its block,
    so those are unchanged to the last bit.
    """
    sites = len(inputs.sites)
    try:
        return compute_block(inputs, years, config, backend), {}
    except Exception as error:
        traceback.clear_frames(error.__traceback__)  # they hold the batch's arrays
        if sites == 1:
            shape = _block_shape(inputs, years, config)
            return _failed_block(shape, config), {inputs.sites[0]: error}
    (first, errors), (second, more_errors) = (
        compute_isolating_failures(inputs.for_sites(half), years, config, backend)
        for half in (slice(0, sites // 2), slice(sites // 2, sites))
    )
    joined = BlockForecasts(
        {
            name: np.concatenate([values, second.variables[name]])
            for name, values in first.variables.items()
        },
        {name: Rows.joined([rows, second.rows[name]]) for name, rows in first.rows.items()},
    )
    return joined, errors | more_errors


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


def _failed_block(shape: tuple[int, ...], config: RunConfig) -> BlockForecasts:
    no_cells = np.empty(0, np.int64)
    rows = {
        name: Rows(shape, no_cells, np.empty((0, *_extra_shape(variable, config)), np.float32))
        for name, variable in _variables(config, in_rows=True).items()
    }
    return BlockForecasts(_blank_variables(shape, config, Status.FAILED), rows)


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
) -> None:
    """Call `run(sites, issues, folds)` on slices of `extent` that cover at most `max_cases`.

    A batch that is too large is cut evenly along the first of `axes` that can be cut. If memory
    runs out even so, `max_cases` is lowered.
    """
    waiting = [tuple(map(range, extent))] if all(extent) else []
    while waiting:
        batch = waiting.pop()
        size = math.prod(map(len, batch))
        if size <= max(max_cases, 1):
            try:
                run(*(slice(part.start, part.stop) for part in batch))
                continue
            except MemoryError:  # CuPy's is one too
                if size == 1:
                    raise
                max_cases = size // 2
        axis = next(axis for axis in axes if len(batch[axis]) > 1)
        whole = batch[axis]
        pieces = math.ceil(len(whole) / max(1, len(whole) * max_cases // size))
        for piece in reversed(range(pieces)):
            part = whole[len(whole) * piece // pieces : len(whole) * (piece + 1) // pieces]
            waiting.append((*batch[:axis], part, *batch[axis + 1 :]))
