"""What a forecast method is, what it returns, and how it records what each fold chose."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from gpuens.backends.base import Array, Mixture, ModelSearch, Selection
from gpuens.data.job import Section
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import Design
from gpuens.predictors.inputs import Inputs


@dataclass(frozen=True)
class MethodResult:
    """A method's forecast distributions for a batch of cases.

    A case whose mixture has no weight has no forecast, and falls back to climatology.
    """

    mixture: Mixture  # of the volume still to come
    point: Array  # (case,), on the mixture's scale
    has_predictor: Array  # (case,) flags
    choices: dict[str, Array] = field(default_factory=dict)  # archive variables, each (case, ...)
    bounds: Array = None  # (case, 2): the 0.1 and 0.9 quantiles, where the method states them
    errors: Array = None  # (case, year), which order the members; by default climatology's
    lacks_stations: Array = None  # (case,): too many stations are missing for a forecast


class Method(Section, ABC):
    """A forecast method. Its fields are the options in the job's `[options.NAME]`."""

    name: ClassVar[str]
    states_bounds: ClassVar[bool] = False  # it gives `MethodResult.bounds`
    searches_days: ClassVar[bool] = False  # it needs `Inputs.daily`
    takes_winter_flow: ClassVar[bool] = False  # gauged flow from before the season
    takes_region_flow: ClassVar[bool] = True  # as one more predictor
    learns_from_region: ClassVar[bool] = False  # it needs `Inputs.region`

    @abstractmethod
    def forecast(self, cases: Cases) -> MethodResult | None:
        """Fit and forecast each case, or return None if the method can forecast none."""

    def candidates(self, predictors: int) -> int:
        """Count the models that a case may fit, which sets the size of a batch."""
        return 1

    def extra_doubles_per_case(self, inputs: Inputs) -> int:
        """Estimate a case's working memory beyond its design and candidates."""
        return 0

    def check(self, inputs: Inputs) -> None:
        """Raise InputError for inputs that the method cannot use at all."""

    def fingerprint(self) -> str:
        """Identify what, beyond the job, must be the same for a run to be resumed."""
        return ""


def by_series(cases: Cases, design: Design, series: int, of_column: Array = None) -> Array:
    """Move values from the design's columns (case, column) back to (case, series).

    The values default to 1. A series that the case did not choose gets 0.
    """
    xp, upload = cases.xp, cases.backend.to_device
    is_column = upload(np.arange(design.predictor.shape[1], dtype=np.int32)) < design.width[:, None]
    value = xp.astype(is_column, xp.float64) if of_column is None else of_column
    is_series = (design.predictor[..., None] == upload(np.arange(series))) & is_column[..., None]
    return xp.max(xp.where(is_series, value[..., None], 0.0), axis=1)


def predictor_choices(
    cases: Cases, training_size: Array, predictor_weight: Array, station_weight: Array
) -> dict[str, Array]:
    """Collect the archive variables that record which predictors and stations each case used.

    The station weights of an element are scaled to sum to 1, or to 0 if its index was not used.
    """
    xp = cases.xp
    choices = {"training_size": training_size, "predictor_weight": predictor_weight}
    if station_weight is not None and cases.inputs.stations:
        total = cases.backend.ordered_sum(station_weight)
        used = (predictor_weight[:, : total.shape[1]] > 0) & (total > 0)
        choices["station_weight"] = station_weight / xp.where(used, total, xp.inf)[..., None]
    return choices


def search_choices(
    cases: Cases,
    design: Design,
    search: ModelSearch,
    selection: Selection,
    station_weight: Array,
    index_parts: Array = None,
) -> dict[str, Array]:
    """Return `predictor_choices` for a model search, with the leading model's span and degree.

    A predictor's weight is that of all the models which use it. The parts of a combined index
    are credited with at least that index's weight.
    """
    xp, backend, spans = cases.xp, cases.backend, len(search.spans)
    columns = range(design.predictor.shape[1])
    uses = np.array([[column in form.columns for column in columns] for form in search.forms])
    of_column = backend.ordered_product(
        selection.weight, backend.to_device(np.repeat(uses, spans, axis=0).astype(np.float64))
    )
    weight = by_series(cases, design, len(cases.inputs.predictor_names) + 1, of_column)
    weight, of_index = weight[:, :-1], weight[:, -1:]
    if index_parts is not None:
        weight = xp.where(index_parts, xp.maximum(weight, of_index), weight)
    leader = xp.argmax(xp.round(selection.weight * 1e9), axis=1)  # ties alike on every back end
    degrees = backend.to_device(np.array([form.degree for form in search.forms]))
    return predictor_choices(cases, design.samples.count, weight, station_weight) | {
        "span": xp.take(backend.to_device(np.array(search.spans)), leader % spans),
        "degree": xp.take(degrees, leader // spans),
    }
