"""`zscore`: the Z-score regression of the NRCS's daily forecasts."""

import re
from typing import ClassVar

import numpy as np

from gpuens.backends.base import Array
from gpuens.models.base import Method, MethodResult
from gpuens.models.choices import predictor_choices
from gpuens.models.ols import least_squares
from gpuens.predictors.best_days import best_station_series
from gpuens.predictors.candidates import direct_series
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import correlate, mean_z_score
from gpuens.predictors.design import MIN_REGRESSION_YEARS, build_design
from gpuens.predictors.inputs import Inputs

# Patterns that sort a table's columns into snow, precipitation and all the rest.
ELEMENT_IN_NAME = ("swe|snow|wteq", "prec|ppt|rain", "")


class ZScore(Method):
    """The Z-score regression in the NRCS's technical note on daily water supply forecasts.

    Each station's best predictor (see `predictors.best_days`) becomes a z-score. The index of an
    element is sum(r^2 z) / sum(r^2) over the stations that report, with z inverted where r < 0.
    The elements' indices are combined in the same way, and the target is regressed on the result,
    as in `ols`. Each of the user's series is a further element. There is no forecast if half or
    more of an element's stations are missing.
    """

    name: ClassVar[str] = "zscore"
    searches_days: ClassVar[bool] = True
    takes_region_flow: ClassVar[bool] = False

    def extra_doubles_per_case(self, inputs: Inputs) -> int:
        stations = len(inputs.elements) * int(inputs.site_station.shape[1])
        return stations * (4 * len(inputs.years) + 4 * 365 // len(inputs.issues))

    def forecast(self, cases: Cases) -> MethodResult | None:
        xp, inputs, elements = cases.xp, cases.inputs, []
        is_series = np.isin(inputs.direct_names, inputs.series_names)
        direct: Array = direct_series(cases) if inputs.is_table or inputs.series_names else None
        if inputs.is_table:
            elements = [_index(cases, direct, included=flags) for flags in _table_elements(cases)]
        elif inputs.stations:
            series, opened = best_station_series(cases)
            elements = [
                _index(cases, series[:, element, ...], opened=opened[:, element, :])
                for element in range(len(inputs.elements))
            ]
        indices = [index for index, _, _ in elements]
        indices += [direct[:, column, :] for column in np.flatnonzero(is_series).tolist()]
        if not indices:
            return None
        index, element_weight, _ = _index(cases, xp.stack(indices, axis=1))
        lacks_stations = xp.zeros_like(cases.train[:, 0])
        for _, _, lacking in elements:
            lacks_stations = lacks_stations | lacking
        index = xp.where(lacks_stations[:, None], xp.nan, index)
        design = build_design(cases, index[:, None, :], cases.target, 1)
        prediction = least_squares(cases, design)

        weights = xp.stack([weight for _, weight, _ in elements], axis=1) if elements else None
        used = _predictors_used(cases, element_weight > 0, weights)
        return MethodResult(
            prediction.mixture(cases, "none"),
            prediction.centre,
            design.width,
            predictor_choices(cases, design.count, used, weights),
            lacks_stations=lacks_stations,
        )


def _predictors_used(cases: Cases, is_used: Array, weights: Array) -> Array:
    """Mark with 1 the predictors (case, predictor) of the elements that were used (case, element).

    The user's series are the last elements. `weights` (case, element, column) are of the others.
    """
    xp, inputs = cases.xp, cases.inputs
    names, used = inputs.predictor_names, []
    others = is_used.shape[1] - len(inputs.series_names)
    for position, name in enumerate(names):
        if name in inputs.series_names:
            used.append(is_used[:, others + inputs.series_names.index(name)])
        elif inputs.is_table:
            used.append(xp.any((weights[..., position] > 0) & is_used[:, :others], axis=1))
        else:  # an element of the stations, or else flow or climate
            used.append(is_used[:, position] if position < others else xp.zeros_like(is_used[:, 0]))
    return xp.astype(xp.stack(used, axis=1), xp.float64)


def _table_elements(cases: Cases) -> list[Array]:
    """Flag the table's columns of snow, of precipitation and of neither, by their names."""
    kinds = np.array(
        [
            next(kind for kind in ELEMENT_IN_NAME if re.search(kind, name, re.IGNORECASE))
            for name in cases.inputs.direct_names
        ],
        dtype=object,
    )
    kinds[np.isin(cases.inputs.direct_names, cases.inputs.series_names)] = None
    return [cases.backend.to_device(kinds == kind) for kind in ELEMENT_IN_NAME if kind in kinds]


def _index(
    cases: Cases, series: Array, included: Array = None, opened: Array = None
) -> tuple[Array, Array, Array]:
    """Combine the `included` series (case, column, year) into an r^2-weighted mean z-score.

    Returns the index (case, year); the weights (case, column) of the columns that the forecast
    year has; and flags (case,) where it lacks half or more of those that had `opened`. Both
    `included` and `opened` default to all columns.
    """
    xp, download, upload = cases.xp, cases.backend.to_host, cases.backend.to_device
    on_host = correlate(*map(download, (series, cases.train, cases.target)))
    fit = type(on_host)(*map(upload, vars(on_host).values()))
    usable = (fit.years >= MIN_REGRESSION_YEARS) & (fit.r != 0)
    usable = usable if included is None else usable & included
    reports = usable & ~xp.isnan(cases.in_forecast_year(series))
    expected = xp.count_nonzero(usable if opened is None else usable & opened, axis=1)
    lacking = (expected > 0) & (2 * xp.count_nonzero(reports, axis=1) <= expected)
    weight = xp.where(usable, fit.r * xp.abs(fit.r), 0.0)
    index = upload(mean_z_score(download(series), on_host, download(weight)))
    return index, xp.where(reports, xp.abs(weight), 0.0), lacking
