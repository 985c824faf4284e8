"""`zscore`: the Z-score regression of the NRCS's daily forecasts."""

import re
from typing import ClassVar

import numpy as np

from gpuens.backends.base import Array
from gpuens.models.base import Method, MethodResult, predictor_choices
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
    as in `ols`. There is no forecast if half or more of an element's stations are missing.
    """

    name: ClassVar[str] = "zscore"
    searches_days: ClassVar[bool] = True

    def extra_doubles_per_case(self, inputs: Inputs) -> int:
        stations = len(inputs.elements) * int(inputs.site_station.shape[1])
        return stations * (4 * len(inputs.years) + 4 * 365 // len(inputs.issues))

    def forecast(self, cases: Cases) -> MethodResult | None:
        xp, inputs = cases.xp, cases.inputs
        if inputs.is_table:
            columns = direct_series(cases)
            elements = [_index(cases, columns, included=flags) for flags in _table_elements(cases)]
        elif inputs.stations:
            series, opened = best_station_series(cases)
            elements = [
                _index(cases, series[:, element, ...], opened=opened[:, element, :])
                for element in range(len(inputs.elements))
            ]
        else:
            return None
        indices, weights, lacking = zip(*elements, strict=True)
        index, element_weight, _ = _index(cases, xp.stack(indices, axis=1))
        lacks_stations = xp.any(xp.stack(lacking, axis=1), axis=1)
        index = xp.where(lacks_stations[:, None], xp.nan, index)
        design = build_design(cases, index[:, None, :], cases.target, 1)
        prediction = least_squares(cases, design)

        station_weight = xp.stack(weights, axis=1)
        used = xp.astype(element_weight > 0, xp.float64)
        if inputs.is_table:
            used = xp.max(xp.astype(station_weight > 0, xp.float64) * used[..., None], axis=1)
        elif inputs.direct_names:
            unused = np.zeros((cases.count, len(inputs.direct_names)))
            used = xp.concat([used, cases.backend.to_device(unused)], axis=1)
        return MethodResult(
            prediction.mixture(cases, "none"),
            prediction.centre,
            design.width > 0,
            predictor_choices(cases, design.samples.count, used, station_weight),
            lacks_stations=lacks_stations,
        )


def _table_elements(cases: Cases) -> list[Array]:
    """Flag the table's columns of snow, of precipitation and of neither, by their names."""
    kinds = np.array(
        [
            next(kind for kind in ELEMENT_IN_NAME if re.search(kind, name, re.IGNORECASE))
            for name in cases.inputs.direct_names
        ]
    )
    return [cases.backend.to_device(kinds == kind) for kind in ELEMENT_IN_NAME if kind in kinds]


def _index(
    cases: Cases, series: Array, included: Array = None, opened: Array = None
) -> tuple[Array, Array, Array]:
    """Combine the `included` series (case, column, year) into an r^2-weighted mean z-score.

    Returns the index (case, year); the weights (case, column) of the columns that the forecast
    year has; and flags (case,) where it lacks half or more of those that had `opened`. Both
    `included` and `opened` default to all columns.
    """
    xp = cases.xp
    fit = correlate(cases, series, cases.target)
    usable = (fit.years >= MIN_REGRESSION_YEARS) & (fit.r != 0)
    usable = usable if included is None else usable & included
    reports = usable & ~xp.isnan(cases.in_forecast_year(series))
    expected = xp.count_nonzero(usable if opened is None else usable & opened, axis=1)
    lacking = (expected > 0) & (2 * xp.count_nonzero(reports, axis=1) <= expected)
    weight = xp.where(usable, fit.r * xp.abs(fit.r), 0.0)
    return mean_z_score(cases, series, fit, weight), xp.where(reports, xp.abs(weight), 0.0), lacking
