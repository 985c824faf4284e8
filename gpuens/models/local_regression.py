"""Local polynomial regression: `gpuens.local_fit`, and the candidate models of the methods."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import AfterValidator, Field

from gpuens.backends.base import (
    KERNELS,
    MAX_PREDICTORS,
    MAX_ROWS,
    MAX_SPANS,
    Array,
    Floats,
    Form,
    Kernel,
    Samples,
    Summary,
)
from gpuens.backends.select import choose_backend
from gpuens.errors import InputError, suggestion
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import Design

PUBLISHED_SPANS = tuple(round(0.2 + 0.05 * step, 2) for step in range(17))
Spans = Annotated[
    tuple[Annotated[float, Field(gt=0, le=1e6)], ...],
    Field(min_length=1, max_length=MAX_SPANS),
    AfterValidator(lambda spans: tuple(sorted(set(spans)))),
]


@dataclass(frozen=True)
class LocalFit:
    """Each array has the batch axes first, then an axis of spans if a sequence was given."""

    prediction: Floats  # (..., q)
    fitted: Floats  # (..., n)
    gcv: Floats
    df1: Floats
    df2: Floats
    sigma2: Floats


def local_fit(
    x: ArrayLike,
    y: ArrayLike,
    at: ArrayLike,
    *,
    span: float | Sequence[float] | Floats,
    degree: int = 1,
    kernel: Kernel = "bisquare",
    backend: str = "auto",
) -> LocalFit:
    """Fit y on x by local polynomial regression, as R's `locfit.raw(..., ev=dat())` does.

    `x` is (..., n, p) and is used as given, without scaling; `y` is (..., n); `at` is (..., q, p).
    The batch axes broadcast. With smoother matrix L: df1 = tr L, df2 = tr L'L,
    GCV = n RSS / (n - df1)^2 and sigma2 = RSS / (n - 2 df1 + df2).

    A term that the neighbours cannot determine, such as a constant or repeated predictor, is left
    out of that local fit. Where ties leave no point strictly inside the bandwidth, the fit is the
    mean of the points on it. A fit that interpolates has infinite `gcv` and `sigma2`.
    """
    x, y, at = _finite("x", x), _finite("y", y), _finite("at", at)
    spans = _finite("span", span)
    batch = _check_shapes(x, y, at)
    _check_settings(spans, degree, kernel)
    (n, p), q, cases = x.shape[-2:], at.shape[-2], math.prod(batch)

    columns, response = np.empty((*batch, p, n + q)), np.zeros((*batch, n + q))
    columns[..., :n], columns[..., n:] = x.swapaxes(-1, -2), at.swapaxes(-1, -2)
    response[..., :n] = y
    chosen = choose_backend(backend, "float64", n + q)
    samples = Samples(
        chosen.to_device(_in_safe_range(columns.reshape(cases, p, n + q))),
        chosen.to_device(response.reshape(cases, n + q)),
        chosen.to_device(np.full(cases, n, dtype=np.int32)),
        queries=q,
    )
    ascending, position = np.unique(spans.ravel(), return_inverse=True)
    parts = [
        chosen.local_fit(samples, tuple(ascending[first : first + MAX_SPANS]), int(degree), kernel)
        for first in range(0, len(ascending), MAX_SPANS)
    ]

    def as_asked(output: int) -> Floats:
        pieces = [chosen.to_host(part[output]) for part in parts]
        whole = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
        if not np.array_equal(ascending, spans.ravel()):
            whole = whole[:, position]
        return whole.reshape(*batch, *spans.shape, whole.shape[-1])

    summary, estimates = as_asked(0), as_asked(1)
    gcv, df1, df2, sigma2 = (
        summary[..., field][()] for field in (Summary.GCV, Summary.DF1, Summary.DF2, Summary.SIGMA2)
    )
    return LocalFit(estimates[..., n:], estimates[..., :n], gcv, df1, df2, sigma2)


def _finite(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"local_fit: {name} must be an array of numbers ({error}).") from None
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"local_fit: {name}{list(place) or ''} is {array[place]}, not finite.")
    return array


def _check_shapes(x: Floats, y: Floats, at: Floats) -> tuple[int, ...]:
    mismatch = InputError(
        "local_fit: x, y and at must have shapes (..., n, p), (..., n) and (..., q, p), "
        f"not {x.shape}, {y.shape} and {at.shape}."
    )
    if x.ndim < 2 or at.ndim < 2 or (*y.shape[-1:], at.shape[-1]) != x.shape[-2:]:
        raise mismatch
    n, p = x.shape[-2:]
    if not (1 <= n <= MAX_ROWS and 1 <= p <= MAX_PREDICTORS):
        raise InputError(
            f"local_fit takes 1 to {MAX_ROWS:,} points and 1 to {MAX_PREDICTORS} predictors, "
            f"not {n:,} and {p}."
        )
    try:
        return np.broadcast_shapes(x.shape[:-2], y.shape[:-1], at.shape[:-2])
    except ValueError:
        raise mismatch from None


def _check_settings(spans: Floats, degree: int, kernel: str) -> None:
    if spans.ndim > 1 or spans.size == 0 or not ((spans > 0) & (spans <= 1e6)).all():
        raise InputError("local_fit: span must be a number in (0, 1e6], or a sequence of them.")
    if degree not in (1, 2):
        raise InputError(f"local_fit: degree must be 1 or 2, not {degree!r}.")
    if kernel not in KERNELS:
        raise InputError(f"local_fit: no kernel '{kernel}'. {suggestion(str(kernel), KERNELS)}")


def _in_safe_range(columns: Floats) -> Floats:
    """The kernels sum 12th powers of x. Scaling by a power of two changes no digit of the fit."""
    if columns.size == 0:
        return columns
    _, exponent = np.frexp(np.abs(columns).max(axis=(1, 2), keepdims=True))
    return np.ldexp(columns, -exponent) if np.abs(exponent).max() > 20 else columns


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
