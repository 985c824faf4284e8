"""Local polynomial regression: `gpuens.local_fit`, and the candidate models of the methods."""

from __future__ import annotations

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
    Int32s,
    Kernel,
    Samples,
    Summary,
)
from gpuens.backends.select import choose_backend
from gpuens.errors import InputError, suggestion
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import Design

PUBLISHED_SPANS = tuple(round(0.2 + 0.05 * step, 2) for step in range(17))  # 0.2 to 1
Spans = Annotated[
    tuple[Annotated[float, Field(gt=0, le=1e6)], ...],
    Field(min_length=1, max_length=MAX_SPANS),
    AfterValidator(lambda spans: tuple(sorted(set(spans)))),
]


@dataclass(frozen=True)
class LocalFit:
    """The result of `local_fit`.

    Each array has the batch axes first, and then an axis of spans if `span` was a sequence. With
    neither, the four statistics are scalars. L is the smoother matrix, so that fitted = L y, and
    RSS is the residual sum of squares of the n training points.

    Attributes
    ----------
    prediction : ndarray
        The estimates at the query points, of shape (..., q).
    fitted : ndarray
        The estimates at the training points, of shape (..., n).
    gcv : ndarray
        The generalized cross-validation score, n RSS / (n - df1)^2. Lower is better. It is
        infinite for a fit that interpolates.
    df1 : ndarray
        The fit's degrees of freedom, tr L.
    df2 : ndarray
        The fit's degrees of freedom by the other common definition, tr L'L.
    sigma2 : ndarray
        The residual variance, RSS / (n - 2 df1 + df2). It is infinite for a fit that interpolates.

    Examples
    --------
    >>> import gpuens
    >>> import numpy as np
    >>> x = np.linspace(0, 6, 40)[:, None]
    >>> fit = gpuens.local_fit(x, np.sin(x[:, 0]), [[1.0], [2.5]], span=[0.3, 0.6, 1.0])
    >>> fit.prediction.shape, fit.fitted.shape, fit.gcv.shape
    ((3, 2), (3, 40), (3,))
    """

    prediction: Floats
    fitted: Floats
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

    One call can fit many regressions and many spans. The batch axes, written `...`, broadcast.

    Parameters
    ----------
    x : array_like
        The predictors, of shape (..., n, p), with 1 to 4,096 points and 1 to 8 predictors. They
        are not scaled, so standardize predictors that have different units.
    y : array_like
        The response, of shape (..., n).
    at : array_like
        The query points, of shape (..., q, p).
    span : float or sequence of float
        The share of the points in each neighbourhood, above 0 and at most 1e6. A span above 1
        widens the bandwidth beyond the farthest point. A sequence, which may be a 1-D array,
        gives one fit for each span.
    degree : {1, 2}, default 1
        The degree of the local polynomial. Degree 2 includes the cross terms.
    kernel : {"bisquare", "tricube"}, default "bisquare"
        The weight of a point at u bandwidths from the query: (1 - u^2)^2 or (1 - u^3)^3.
    backend : {"auto", "cuda", "cpu", "numpy"}, default "auto"
        Where to compute. "auto" takes the first of the other three that can run the problem.
        "cuda" fits at most 512 points, training and query together.

    Returns
    -------
    LocalFit
        `prediction` (..., q), `fitted` (..., n), and `gcv`, `df1`, `df2` and `sigma2` (...). If
        `span` is a sequence, each has an axis of spans after the batch axes, in the same order.

    Raises
    ------
    InputError
        If a value is not finite, the shapes do not agree, a size or setting is out of range, or
        the back end cannot run.

    Notes
    -----
    The estimate at a point is the intercept of a weighted least-squares polynomial that is centred
    on it. With K = floor(n * span), the bandwidth is the Euclidean distance to the K-th nearest
    training point if K < n, and otherwise the largest distance times (K / n)^(1 / p). With
    smoother matrix L and residual sum of squares RSS:

        df1 = tr L
        df2 = tr L'L
        gcv = n RSS / (n - df1)^2
        sigma2 = RSS / (n - 2 df1 + df2)

    A term that the neighbours cannot determine, such as a constant or repeated predictor, is left
    out of that local fit. Where ties leave no point strictly inside the bandwidth, the fit is the
    mean of the points on it. A fit that interpolates has infinite `gcv` and `sigma2`.

    Grantz (2003) and Bracken (2011) forecast seasonal streamflow with this regression. The results
    are tested against the R package locfit.

    References
    ----------
    Bracken, C. W. (2011). Seasonal to Inter-Annual Streamflow Simulation and Forecasting on the
    Upper Colorado River Basin and Implications for Water Resources Management. M.S. thesis,
    University of Colorado. Chapter 1 describes the regression, which it takes from Loader (1999).

    Examples
    --------
    Choose the span by GCV, and estimate sin(2.5), which is 0.598:

    >>> import gpuens
    >>> import numpy as np
    >>> x = np.linspace(0, 6, 40)[:, None]
    >>> spans = [0.3, 0.6, 1.0]
    >>> fit = gpuens.local_fit(x, np.sin(x[:, 0]), [[2.5]], span=spans, degree=2)
    >>> best = fit.gcv.argmin()
    >>> spans[best], round(float(fit.prediction[best, 0]), 2)
    (0.3, 0.6)
    """
    x, y, at = _finite("x", x), _finite("y", y), _finite("at", at)
    spans = _finite("span", span)
    batch = _check_shapes(x, y, at)
    _check_settings(spans, degree, kernel)
    (n, p), q, cases = x.shape[-2:], at.shape[-2], math.prod(batch)

    columns, response = np.empty((*batch, p, n + q)), np.zeros((*batch, n + q))
    columns[..., :n], columns[..., n:] = x.swapaxes(-1, -2), at.swapaxes(-1, -2)
    response[..., :n] = y
    engine = choose_backend(backend, "float64", n + q)
    samples = Samples(
        engine.to_device(_in_safe_range(columns.reshape(cases, p, n + q))),
        engine.to_device(response.reshape(cases, n + q)),
        engine.to_device(np.full(cases, n, dtype=np.int32)),
        queries=q,
    )
    # The kernels take ascending spans, and a limited number at once.
    requested = spans.ravel().tolist()
    ascending = sorted(set(requested))
    parts = [
        engine.local_fit(samples, tuple(ascending[first : first + MAX_SPANS]), int(degree), kernel)
        for first in range(0, len(ascending), MAX_SPANS)
    ]

    def in_requested_order(output: int) -> Floats:
        pieces = [engine.to_host(part[output]) for part in parts]
        whole = pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
        if ascending != requested:
            whole = whole[:, np.searchsorted(ascending, requested)]
        return whole.reshape(*batch, *spans.shape, whole.shape[-1])

    summary, estimates = in_requested_order(0), in_requested_order(1)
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
        index = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
        raise InputError(f"local_fit: {name}{list(index) or ''} is {array[index]}, not finite.")
    return array


def _check_shapes(x: Floats, y: Floats, at: Floats) -> tuple[int, ...]:
    """Check that the shapes agree and are within the kernels' limits; return the batch shape."""
    batches = {x.shape[:-2], y.shape[:-1], at.shape[:-2]}
    try:
        batch = batches.pop() if len(batches) == 1 else np.broadcast_shapes(*batches)
    except ValueError:
        batch = None
    if batch is None or min(x.ndim, at.ndim) < 2 or (*y.shape[-1:], at.shape[-1]) != x.shape[-2:]:
        raise InputError(
            "local_fit: x, y and at must have shapes (..., n, p), (..., n) and (..., q, p), "
            f"not {x.shape}, {y.shape} and {at.shape}."
        )
    n, p = x.shape[-2:]
    if not (1 <= n <= MAX_ROWS and 1 <= p <= MAX_PREDICTORS):
        raise InputError(
            f"local_fit takes 1 to {MAX_ROWS:,} points and 1 to {MAX_PREDICTORS} predictors, "
            f"not {n:,} and {p}."
        )
    return batch


def _check_settings(spans: Floats, degree: int, kernel: str) -> None:
    if spans.ndim > 1 or spans.size == 0 or not all(0 < span <= 1e6 for span in spans.flat):
        raise InputError("local_fit: span must be a number in (0, 1e6], or a sequence of them.")
    if degree not in (1, 2):
        raise InputError(f"local_fit: degree must be 1 or 2, not {degree!r}.")
    if kernel not in KERNELS:
        raise InputError(f"local_fit: no kernel '{kernel}'. {suggestion(str(kernel), KERNELS)}")


def _in_safe_range(columns: Floats) -> Floats:
    """Rescale very large or small x, since the kernels sum its 12th powers.

    Scaling by a power of two changes no digit of the fit.
    """
    if columns.size == 0:
        return columns
    _, exponent = np.frexp(np.abs(columns).max(axis=(1, 2), keepdims=True))
    return np.ldexp(columns, -exponent) if np.abs(exponent).max() > 20 else columns


@cache
def subset_forms(columns: int, largest: int, degrees: tuple[int, ...]) -> tuple[Form, ...]:
    """List a form for each degree and each subset of up to `largest` columns."""
    return tuple(
        Form(subset, degree)
        for degree in degrees
        for size in range(1, min(largest, columns) + 1)
        for subset in combinations(range(columns), size)
    )


@cache
def column_bits(forms: tuple[Form, ...]) -> Int32s:
    """Give each form a whole number in which bit k says whether it uses column k."""
    return np.array([sum(1 << column for column in form.columns) for form in forms], np.int32)


def whole_set_forms(cases: Cases, design: Design, degree: int) -> tuple[tuple[Form, ...], Array]:
    """List a form for each width, and flag (case, form) the one with all of a case's columns."""
    widths = np.arange(1, design.predictor.shape[1] + 1, dtype=np.int32)
    forms = tuple(Form(tuple(range(width)), degree) for width in widths)
    return forms, cases.backend.to_device(widths) == design.width[:, None]
