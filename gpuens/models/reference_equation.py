"""One regression for all issue dates, as the forecast offices in Huber (1990) used it."""

from dataclasses import dataclass

import numpy as np

from gpuens.backends.base import Array
from gpuens.data.tables.cells import plain_name
from gpuens.predictors.candidates import direct_series
from gpuens.predictors.cases import Cases
from gpuens.predictors.design import MIN_REGRESSION_YEARS
from gpuens.predictors.inputs import Inputs

STEADYING_RIDGE = 1e-10  # lets constant and repeated columns through


@dataclass(frozen=True)
class ReferenceEquation:
    """Fitted to the columns that are known on the table's latest date. Years are on a last axis."""

    years: Array  # (case, year) flags of those that it was fitted to
    count: Array  # (case,)
    usable: Array  # (case,)
    mean: Array  # (case,): of the target
    standard_error: Array  # (case,)
    mean_terms: Array  # (case, column): each coefficient times its column's mean
    share_known: Array  # (case, column): the mean that is known on the issue date, over the whole
    fitted: Array  # (case, year): with every column known
    as_issued: Array  # (case, year): with stand-ins scaled up, and means for what is unknown
    used: Array  # (case, column) flags


def stand_ins(inputs: Inputs) -> np.ndarray:
    """(issue, column, column) flags: which column is read in place of each one in the equation.

    One that is known stands for itself. Failing that, the equation's 'swe_apr1' takes a known
    column outside the equation that starts with the same word, such as 'swe_jan1'.
    """
    words = np.array([plain_name(name).partition("_")[0] for name in inputs.direct_names])
    alike = (words[:, None] == words) & ~inputs.known_last & ~inputs.known[:, :, None]
    options = (np.eye(len(words), dtype=bool) | alike) & inputs.known[:, None, :]
    return np.asarray(options & (options.cumsum(axis=2) == 1) & inputs.known_last[:, None])


def fit_reference_equation(cases: Cases) -> ReferenceEquation:
    xp, backend, inputs = cases.xp, cases.backend, cases.inputs
    product, total, upload = backend.ordered_product, backend.ordered_sum, backend.to_device
    source = stand_ins(inputs)
    whole = direct_series(cases, inputs.table[:, None])
    read = direct_series(cases, inputs.table[:, source.argmax(axis=2)])
    issue = cases.per_case(np.arange(len(inputs.issues))[:, None])
    is_read = upload(source[issue].any(axis=2)) & ~xp.isnan(cases.in_forecast_year(read))
    in_equation = upload(inputs.known_last)[:, None]
    gaps = (xp.isnan(whole) & in_equation) | (xp.isnan(read) & is_read[..., None])
    years = cases.train & ~xp.any(gaps, axis=1)
    count = xp.astype(xp.count_nonzero(years, axis=1), xp.float64)
    n, terms = xp.maximum(count, 1.0), int(inputs.known_last.sum()) + 1

    x = xp.where(years[:, None, :] & in_equation, whole, 0.0)
    means = total(x) / n[:, None]
    x = xp.where(years[:, None, :], x - means[..., None], 0.0)
    mean = total(xp.where(years, cases.target, 0.0)) / n
    y = xp.where(years, cases.target - mean[:, None], 0.0)
    gram = product(x, xp.permute_dims(x, (0, 2, 1)))
    ridge = STEADYING_RIDGE * (total(x * x) + 1e-6 * means * means) + 1e-100
    gram = gram + upload(np.eye(x.shape[1])) * ridge[..., None]
    slopes = xp.linalg.solve(gram, product(x, y[..., None]))[..., 0]
    fitted = product(slopes[:, None, :], x)[:, 0, :]

    read_means = total(xp.where(years[:, None, :] & is_read[..., None], read, 0.0)) / n[:, None]
    is_itself = upload(np.diagonal(source, axis1=1, axis2=2)[issue])
    scale = xp.where(is_itself, 1.0, means / xp.where(read_means != 0, read_means, xp.inf))
    anomaly = xp.where(is_read[..., None], read - read_means[..., None], 0.0)
    as_issued = product((slopes * scale)[:, None, :], xp.where(xp.isnan(anomaly), 0.0, anomaly))
    share = xp.where(is_itself & is_read, 1.0, read_means / xp.where(means != 0, means, xp.inf))
    used = product(xp.astype(is_read, xp.float64)[:, None, :], upload(source[issue].astype(float)))
    return ReferenceEquation(
        years=years,
        count=count,
        usable=count >= max(MIN_REGRESSION_YEARS, terms + 2),
        mean=mean,
        standard_error=xp.sqrt(total((y - fitted) ** 2) / xp.maximum(count - terms, 1.0)),
        mean_terms=slopes * means,
        share_known=share,
        fitted=mean[:, None] + fitted,
        as_issued=mean[:, None] + as_issued[:, 0, :],
        used=used[:, 0, :] > 0,
    )
