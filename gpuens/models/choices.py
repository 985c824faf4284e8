"""The archive's record of what each fold chose: its predictors, stations and leading model."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpuens.backends.base import Array, Booleans, Float32s, Floats, Int32s, ModelSearch, Selection
from gpuens.backends.kernels import UPDATED, kernel
from gpuens.backends.numpy import ordered_product, ordered_sum
from gpuens.models.local_regression import column_bits
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import CompleteCases


@dataclass(frozen=True)
class Leaders:
    """The weight of the models that use each column, and the model with the most weight."""

    column_weight: Annotated[Floats, "case column"]
    span: Annotated[Floats, "case"]
    degree: Annotated[Int32s, "case"]


def by_series(
    cases: Cases, design: CompleteCases, series: int, of_column: Array = None, parts: Array = None
) -> Array:
    """Move weights from the design's columns (case, column) back to (case, series).

    The weights default to 1. A series that the case did not choose gets 0. The `parts` of a
    combined index, which follows the series, are credited with at least that index's weight.
    """
    backend = cases.backend
    return weights_by_series(
        backend,
        design.predictor,
        backend.empty((cases.count, 0), np.float64) if of_column is None else of_column,
        backend.empty((cases.count, 0), np.bool_) if parts is None else parts,
        series,
    )


@kernel("choices.hpp", items="case")
def weights_by_series(
    predictor: Annotated[Int32s, "case column"],
    column_weight: Annotated[Floats, "case weighted"],
    parts: Annotated[Booleans, "case part"],
    series: int,
) -> Annotated[Floats, "case series"]:
    """Do what `by_series` says. An array that is not given has no columns."""
    value = column_weight[..., None] if column_weight.shape[1] else 1.0
    weight = np.where(predictor[..., None] == np.arange(series + 1), value, 0.0).max(axis=1)
    weight, of_index = weight[:, :-1], weight[:, -1:]
    return np.asarray(np.maximum(weight, of_index * parts) if parts.shape[1] else weight)


def predictor_choices(
    cases: Cases, training_size: Array, predictor_weight: Array, station_weight: Array
) -> dict[str, Array]:
    """Collect the archive variables that record which predictors and stations each case used."""
    choices = {"training_size": training_size, "predictor_weight": predictor_weight}
    if station_weight is not None and cases.inputs.stations:
        choices["station_weight"] = station_weight  # `station_shares` scales it
    return choices


@kernel("choices.hpp", items="case element", team=8)
def station_shares(
    weight: Annotated[Floats, "case element padded_slot"],
    predictor_weight: Annotated[Floats, "case predictor"],
    stations: Annotated[Int32s, "case"],
    row: Annotated[Int32s, "case"],
    shares: Annotated[Float32s, "rows element slot", UPDATED],
) -> None:
    """Scale each element's weights to sum to 1, or to 0 if its index was not used.

    They go into the case's `row` of `shares`, unless that is -1, with NaN beyond its `stations`.
    """
    for case in np.flatnonzero(row >= 0):
        shares[row[case]] = np.nan
        if own := stations[case]:
            total = ordered_sum(weight[case, :, :own])
            used = (predictor_weight[case, : len(total)] > 0) & (total > 0)
            shares[row[case], :, :own] = (
                weight[case, :, :own] / np.where(used, total, np.inf)[:, None]
            )


def search_choices(
    cases: Cases,
    design: CompleteCases,
    search: ModelSearch,
    selection: Selection,
    station_weight: Array,
) -> dict[str, Array]:
    """Return `predictor_choices` for a model search, with the leading model's span and degree.

    A predictor's weight is that of all the models which use it.
    """
    leaders = leading_models(
        cases.backend,
        selection.weight,
        column_bits(search.forms),
        np.array([form.degree for form in search.forms]),
        np.array(search.spans),
        design.predictor.shape[1],
    )
    weight = by_series(cases, design, len(cases.inputs.predictor_names), leaders.column_weight)
    choices = predictor_choices(cases, design.count, weight, station_weight)
    return choices | {"span": leaders.span, "degree": leaders.degree}


@kernel("choices.hpp", items="case")
def leading_models(
    weight: Annotated[Floats, "case candidate"],
    column_bits: Annotated[Int32s, "form"],
    degrees: Annotated[Int32s, "form"],
    spans: Annotated[Floats, "span_count"],
    column: int,
) -> Leaders:
    """Sum up the weights of candidates that are ordered by form and then by span."""
    uses = np.repeat(1.0 * (column_bits[:, None] >> np.arange(column) & 1), len(spans), axis=0)
    leader = np.round(weight * 1e9).argmax(axis=1)  # so that ties break alike on every back end
    form, span = np.divmod(leader, len(spans))
    return Leaders(ordered_product(weight, uses), spans[span], degrees[form])
