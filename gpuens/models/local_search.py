"""What the local-regression methods share: their options and their forms."""

from functools import cache
from itertools import combinations
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from gpuens.backends.base import MAX_SPANS, Array, Form
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import Design

PUBLISHED_SPANS = tuple(round(0.2 + 0.05 * step, 2) for step in range(17))
Spans = Annotated[
    tuple[Annotated[float, Field(gt=0, le=1e6)], ...],
    Field(min_length=1, max_length=MAX_SPANS),
    AfterValidator(lambda spans: tuple(sorted(set(spans)))),
]


@cache
def subset_forms(columns: int, largest: int, degrees: tuple[int, ...]) -> tuple[Form, ...]:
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


def whole_set_forms(cases: Cases, design: Design, degree: int) -> tuple[tuple[Form, ...], Array]:
    """A form for each width, and (case, form) flags of the one with all of a case's columns."""
    widths = np.arange(1, design.predictor.shape[1] + 1, dtype=np.int32)
    forms = tuple(Form(tuple(range(width)), degree) for width in widths)
    return forms, cases.backend.to_device(widths) == design.width[:, None]


def at_query(cases: Cases, design: Design, values: Array) -> Array:
    """From (case, ..., row) to (case, ...)."""
    return cases.along_last_axis(values, cases.xp.astype(design.samples.count, cases.xp.int64))
