"""What the local-regression methods share: their forms, and the record of what a fold chose."""

from collections.abc import Iterable
from functools import cache
from itertools import combinations

import numpy as np

from gpuens.backends.interface import Array, Form, Search, Selection
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import Design

PUBLISHED_SPANS = tuple(round(0.2 + 0.05 * step, 2) for step in range(17))


@cache
def subset_forms(columns: int, largest: int, degrees: Iterable[int]) -> tuple[Form, ...]:
    return tuple(
        Form(subset, degree)
        for degree in degrees
        for size in range(1, min(largest, columns) + 1)
        for subset in combinations(range(columns), size)
    )


def within_width(cases: Cases, design: Design, forms: tuple[Form, ...]) -> Array:
    """(case, form): whether the case has all of the form's columns."""
    last = np.array([max(form.columns) for form in forms], dtype=np.int32)
    return cases.backend.to_device(last) < design.width[:, None]


def at_query(cases: Cases, design: Design, values: Array) -> Array:
    """From (case, ..., row) to (case, ...)."""
    xp = cases.xp
    index = xp.reshape(xp.astype(design.samples.count, xp.int64), (-1,) + (1,) * (values.ndim - 1))
    index = xp.broadcast_to(index, (*values.shape[:-1], 1))
    return xp.take_along_axis(values, index, axis=values.ndim - 1)[..., 0]


def search_choices(
    cases: Cases, design: Design, search: Search, selection: Selection
) -> dict[str, Array]:
    """The leading candidate's span and degree, and each predictor's share of the weight."""
    xp, backend, spans = cases.xp, cases.backend, len(search.spans)
    columns = design.predictor.shape[1]
    uses = [[column in form.columns for column in range(columns)] for form in search.forms]
    of_form = backend.ordered_sum(xp.reshape(selection.weight, (cases.count, -1, spans)))
    of_column = backend.ordered_product(of_form, backend.to_device(np.array(uses, dtype=float)))
    leader = xp.argmax(selection.weight, axis=1)
    degrees = backend.to_device(np.array([form.degree for form in search.forms]))
    return design_choices(cases, design, of_column) | {
        "span": xp.take(backend.to_device(np.array(search.spans)), leader % spans),
        "degree": xp.take(degrees, leader // spans),
    }


def design_choices(cases: Cases, design: Design, column_weight: Array) -> dict[str, Array]:
    xp, backend = cases.xp, cases.backend
    names = backend.to_device(np.arange(len(cases.inputs.predictor_names)))
    is_named = design.predictor[..., None] == names
    weight = xp.max(xp.where(is_named, column_weight[..., None], 0.0), axis=1)
    choices = {"training_size": design.samples.count, "predictor_weight": weight}
    if design.station_weight is not None:
        total = backend.ordered_sum(design.station_weight)
        used = weight[:, : total.shape[1]] > 0
        choices["station_weight"] = design.station_weight / xp.where(used, total, xp.inf)[..., None]
    return choices
