"""Compute one task's block of sites and years, in batches that suit the back end's memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Backend, Summary
from gpuens.data.job import Hindcast
from gpuens.members.drawing import draw_cases
from gpuens.members.status import Status
from gpuens.members.variables import kept_variables
from gpuens.models.interface import Method
from gpuens.predictors.cases import Cases
from gpuens.predictors.folds import make_folds
from gpuens.predictors.inputs import Inputs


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
