"""From a method's forecasts to ensemble members, for a block of sites and years."""

import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Backend, Summary
from gpuens.data.job import Hindcast
from gpuens.models.base import Method
from gpuens.models.batch import draw_cases
from gpuens.models.variables import Status, kept_variables
from gpuens.predictors.cases import Cases
from gpuens.predictors.folds import make_folds
from gpuens.predictors.inputs import Inputs


@dataclass(frozen=True)
class RunConfig:
    """What all the tasks of a run share."""

    method: Method
    settings: Hindcast
    forecast_years: slice  # positions among the inputs' years
    extra_sizes: dict[str, int]  # see `variables.extra_sizes`
    held_out_years: int = 1  # under leave-one-out: the forecast year, and any that traces cover

    @property
    def repeat_shape(self) -> tuple[int, ...]:
        """The shape of the archive's repeat dimension, which only drop10 has."""
        return (self.settings.repeats,) if self.settings.validation == "drop10" else ()


def compute_block(
    inputs: Inputs, years: slice, config: RunConfig, backend: Backend
) -> dict[str, np.ndarray]:
    """Forecast these sites in `years`, which are positions among the forecast years.

    Returns the archive's variables, each (site, issue, year[, repeat], ...). The steps are to make
    the folds, to fit and draw them in batches that fit in memory, and to put each forecast in its
    cell of the block.

    Under drop10, nine cells in ten have no forecast. So members are drawn into a compact array on
    the device, with one row (a slot) for each forecast, which is downloaded once. With one site,
    one issue date, three years and two repeats, which drop the last year and then the first:

        fold   year   repeat   slot   cell of the flattened (year, repeat)
        0      2      0        0      4
        1      0      1        1      1

    Under the other schemes, every cell has a forecast, and its slot is its cell.
    """
    first = config.forecast_years.start
    block = slice(first + years.start, first + years.stop)
    folds = make_folds(inputs, config.settings, config.forecast_years, block, config.held_out_years)
    issues, repeats = len(inputs.issues), math.prod(config.repeat_shape)
    shape = _block_shape(inputs, years, config)

    # Number the forecasts. `slot` is (site, issue, fold), and -1 for padding; `cell` is (slot,).
    real = np.repeat(folds.real[:, None], issues, axis=1)
    slot = np.where(real, real.cumsum().reshape(real.shape) - 1, -1)
    site, issue, fold = np.nonzero(real)
    cell = np.ravel_multi_index(
        (site, issue, folds.year[site, fold] - block.start, folds.repeat[site, fold]),
        (*shape[:3], repeats),
    )

    members = backend.blank_members(len(cell), config.settings.members)
    variables = _blank_variables(
        (math.prod(shape),), config, Status.NOT_HELD_OUT, with_volume=bool(config.repeat_shape)
    )
    variables["in_training"][cell] = folds.train[site, fold]

    def run_batch(sites: slice, part: slice) -> None:
        cases = Cases(
            inputs.for_sites(sites), folds.part(sites, part), backend, config.settings.seed
        )
        slots = slot[sites, :, part].ravel()
        is_real = slots >= 0
        cells = cell[slots[is_real]]
        for name, values in draw_cases(cases, config.method, slots, members).items():
            if name != "station_weight":
                variables[name][cells] = values[is_real]
            elif name in variables:  # a batch lists only as many stations as its sites have
                variables[name][cells, :, : values.shape[-1]] = values[is_real]

    max_cases = backend.batch_bytes() // _bytes_per_case(inputs, config.method, backend)
    _run_in_batches(run_batch, len(inputs.sites), folds.year.shape[1], max_cases // issues)

    if config.repeat_shape:
        variables["volume"][cell] = backend.to_host(members)
    else:
        variables["volume"] = backend.to_host(members)
    if (weights := variables.get("station_weight")) is not None:
        # Blank beyond a site's own stations, however many the others in its batch have.
        stations = np.repeat((inputs.site_station >= 0).sum(axis=1), math.prod(shape[1:]))
        np.copyto(weights, np.nan, where=np.arange(weights.shape[-1]) >= stations[:, None, None])
    return {name: values.reshape(*shape, *values.shape[1:]) for name, values in variables.items()}


def compute_isolating_failures(
    inputs: Inputs, years: slice, config: RunConfig, backend: Backend
) -> tuple[dict[str, np.ndarray], dict[str, Exception]]:
    """Run `compute_block`, so that a site which raises an error does not stop the others.

    Returns the block's variables, in which such sites are blank, and their errors. A block that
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
            return _blank_variables(shape, config, Status.FAILED), {inputs.sites[0]: error}
    (first, errors), (second, more_errors) = (
        compute_isolating_failures(inputs.for_sites(half), years, config, backend)
        for half in (slice(0, sites // 2), slice(sites // 2, sites))
    )
    joined = {name: np.concatenate([first[name], second[name]]) for name in first}
    return joined, errors | more_errors


def _block_shape(inputs: Inputs, years: slice, config: RunConfig) -> tuple[int, ...]:
    return (len(inputs.sites), len(inputs.issues), years.stop - years.start, *config.repeat_shape)


def _blank_variables(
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
    """Estimate the bytes of a case's temporaries that are alive at once."""
    years, predictors = len(inputs.years), len(inputs.predictor_names)
    stations: int = len(inputs.elements) * inputs.site_station.shape[1]
    per_candidate = len(Summary) + 6 + (years if backend.holds_every_estimate else 0)
    models = per_candidate * method.candidates(predictors) + method.extra_doubles_per_case(inputs)
    models += 12 * max((len(search.edges) for search in inputs.searches), default=0)
    return 8 * (8 * (predictors + 2) * years + 6 * stations + models)


def _run_in_batches(
    run: Callable[[slice, slice], None], sites: int, folds: int, max_size: int
) -> None:
    """Call `run(sites, folds)` on slices that cover at most `max_size` sites × folds.

    A batch that is too large is halved: by its sites, or else by its folds. If memory runs out
    even so, `max_size` is lowered.
    """
    waiting = [(range(sites), range(folds))] if folds else []
    while waiting:
        some_sites, some_folds = waiting.pop()
        size = len(some_sites) * len(some_folds)
        if size <= max(max_size, 1):
            try:
                run(*(slice(part.start, part.stop) for part in (some_sites, some_folds)))
                continue
            except MemoryError:  # CuPy's is one too
                if size == 1:
                    raise
                max_size = size // 2
        if half := len(some_sites) // 2:
            waiting += [(some_sites[half:], some_folds), (some_sites[:half], some_folds)]
        else:
            half = len(some_folds) // 2
            waiting += [(some_sites, some_folds[half:]), (some_sites, some_folds[:half])]
