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

ELEMENT_IN_NAME = ("swe|snow|wteq", "prec|ppt|rain", "")


class ZScore(Method):
    name: ClassVar[str] = "zscore"
    searches_days: ClassVar[bool] = True

    def extra_doubles_per_case(self, inputs: Inputs) -> int:
        stations = len(inputs.elements) * int(inputs.site_station.shape[1])
        return stations * (4 * len(inputs.years) + 4 * 365 // len(inputs.issues))

    def forecast(self, cases: Cases) -> MethodResult | None:
        xp, inputs = cases.xp, cases.inputs
        if inputs.is_table:
            columns = direct_series(cases)
            elements = [(columns, member, None) for member in _table_elements(cases)]
        elif inputs.stations:
            series, opened = best_station_series(cases)
            elements = [
                (series[:, element, ...], None, opened[:, element, :])
                for element in range(len(inputs.elements))
            ]
        else:
            return None
        indices, weights, lacking = zip(*(_index(cases, *part) for part in elements), strict=True)
        index, element_weight, _ = _index(cases, xp.stack(indices, axis=1), None, None)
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
    """Flags of the columns whose names speak of snow, of precipitation, and of neither."""
    kinds = np.array(
        [
            next(kind for kind in ELEMENT_IN_NAME if re.search(kind, name, re.IGNORECASE))
            for name in cases.inputs.direct_names
        ]
    )
    return [cases.backend.to_device(kinds == kind) for kind in ELEMENT_IN_NAME if kind in kinds]


def _index(cases: Cases, series: Array, member: Array, opened: Array) -> tuple[Array, Array, Array]:
    """The mean z-score weighted by r^2; the weights of the columns that the forecast year has;
    and whether it lacks half of those that had `opened`. `member` and `opened` default to all."""
    xp = cases.xp
    fit = correlate(cases, series, cases.target)
    counts = (fit.years >= MIN_REGRESSION_YEARS) & (fit.r != 0)
    counts = counts if member is None else counts & member
    reports = counts & ~xp.isnan(cases.in_forecast_year(series))
    expected = xp.count_nonzero(counts if opened is None else counts & opened, axis=1)
    lacking = (expected > 0) & (2 * xp.count_nonzero(reports, axis=1) <= expected)
    weight = xp.where(counts, fit.r * xp.abs(fit.r), 0.0)
    return mean_z_score(cases, series, fit, weight), xp.where(reports, xp.abs(weight), 0.0), lacking
