"""`zscore`: the Z-score regression of the NRCS's daily forecasts."""

import re
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np

from gpuens.backends.base import Array, Booleans, Float32s, Floats, Int32s
from gpuens.backends.kernels import kernel
from gpuens.data.job import JobSpec
from gpuens.models.base import Method, MethodResult
from gpuens.models.choices import predictor_choices
from gpuens.models.ols import least_squares
from gpuens.predictors.best_days import best_days_by_element
from gpuens.predictors.candidates import direct_series
from gpuens.predictors.cases import Cases, take_last_axis
from gpuens.predictors.correlation import correlate, mean_z_score
from gpuens.predictors.design import MIN_REGRESSION_YEARS, build_design
from gpuens.predictors.inputs import Inputs

# Patterns that sort a table's columns into snow, precipitation and all the rest.
ELEMENT_IN_NAME = ("swe|snow|wteq", "prec|ppt|rain", "")
WORKING_YEARS = Annotated[Floats, "worker year"]


@dataclass(frozen=True)
class Index:
    """An r^2-weighted mean z-score of some columns, such as one element's stations."""

    index: Annotated[Floats, "case year"]
    weight: Annotated[Floats, "case column"]  # 0 for a column that the forecast year lacks
    lacks_columns: Annotated[Booleans, "case"]  # it lacks half or more of those that had opened


class ZScore(Method):
    """The Z-score regression in the NRCS's technical note on daily water supply forecasts.

    Each station's best predictor (see `predictors.best_days`) becomes a z-score. The index of an
    element is sum(r^2 z) / sum(r^2) over the stations that report, with z inverted where r < 0.
    The elements' indices are combined in the same way, and the target is regressed on the result,
    as in `ols`. Each of the user's series is a further element. There is no forecast if half or
    more of an element's stations are missing.
    """

    name: ClassVar[str] = "zscore"
    has_local_fits: ClassVar[bool] = True
    searches_days: ClassVar[bool] = True
    takes_region_flow: ClassVar[bool] = False

    def extra_doubles_per_case(self, inputs: Inputs) -> int:
        return 4 * len(inputs.years)

    def unused_sections(self, job: JobSpec) -> tuple[str, ...]:
        return () if job.data.table else ("climate",)

    def forecast(self, cases: Cases) -> MethodResult | None:
        xp, inputs, elements = cases.xp, cases.inputs, []
        is_series = np.isin(inputs.direct_names, inputs.series_names)
        direct: Array = direct_series(cases) if inputs.is_table or inputs.series_names else None
        if inputs.is_table:
            elements = [_index(cases, direct, flags) for flags in _table_elements(inputs)]
        elif inputs.stations:
            elements = _station_elements(cases)
        indices = [element.index[:, None, :] for element in elements]
        if is_series.any():
            indices.append(xp.take(direct, cases.backend.to_device(is_series.nonzero()[0]), axis=1))
        if not indices:
            return None
        parts = xp.concat(indices, axis=1)
        combined = _index(cases, parts, np.ones(parts.shape[1], dtype=bool))
        lacks_stations = xp.zeros_like(combined.lacks_columns)
        for element in elements:
            lacks_stations = lacks_stations | element.lacks_columns
        index = xp.where(lacks_stations[:, None], xp.nan, combined.index)
        design = build_design(cases, index[:, None, :], cases.target, 1)
        prediction = least_squares(cases, design)

        weights = xp.stack([element.weight for element in elements], axis=1) if elements else None
        used = _predictors_used(cases, combined.weight > 0, weights)
        return MethodResult(
            prediction.mixture(cases, "none"),
            prediction.centre,
            design.width,
            predictor_choices(cases, design.count, used, weights),
            lacks_stations=lacks_stations,
        )


@kernel("zscore.hpp", items="case", team=8, scratch={"total_weight": WORKING_YEARS})
def index_of_columns(
    series: Annotated[Floats, "case column year"],
    included: Annotated[Booleans, "column"],
    train: Annotated[Booleans, "case year"],
    target: Annotated[Floats, "case year"],
    forecast_year: Annotated[Int32s, "case"],
) -> Index:
    """Combine the `included` columns into an index."""
    return _combine(np.where(included[:, None], series, np.nan), True, train, target, forecast_year)


@kernel(
    "zscore.hpp",
    items="case",
    team=8,
    scratch={"total_weight": WORKING_YEARS, "series": WORKING_YEARS},
)
def index_of_best_days(
    readings: Annotated[Floats, "station row year"],
    trainable_days: Annotated[Floats, "station year"],
    site_station: Annotated[Int32s, "site column"],
    best_row: Annotated[Float32s, "site column issue fold"],
    train: Annotated[Booleans, "case year"],
    target: Annotated[Floats, "case year"],
    forecast_year: Annotated[Int32s, "case"],
) -> Index:
    """Combine each station's best row of readings into an index. A row of -1 is none.

    A training year is judged on all its days. That would look past the issue date in the forecast
    year, which is judged only on the days before it. A station has opened if it reports then, or
    has an earlier year that may be trained on.
    """
    cases, years = train.shape
    row = np.moveaxis(best_row, 1, -1).reshape(cases, -1).astype(np.int64)
    station = np.repeat(site_station, cases // len(site_station), axis=0)
    is_trainable = trainable_days[station] > 0
    is_blank = (row < 0)[..., None] | (train[:, None] & ~is_trainable)
    has_earlier = (is_trainable & (np.arange(years) < forecast_year[:, None, None])).any(axis=2)
    series = np.where(is_blank, np.nan, readings[station, row])
    return _combine(series, np.asarray(has_earlier), train, target, forecast_year)


def _combine(
    series: Floats, has_opened: Booleans | bool, train: Booleans, target: Floats, year: Int32s
) -> Index:
    fit = correlate(series, train, target)
    usable = (fit.years >= MIN_REGRESSION_YEARS) & (fit.r != 0)
    reports = usable & ~np.isnan(take_last_axis(series, year))
    expected = np.count_nonzero(reports | (usable & has_opened), axis=1)
    weight = np.where(usable, fit.r * np.abs(fit.r), 0.0)
    return Index(
        mean_z_score(series, fit, weight),
        np.where(reports, np.abs(weight), 0.0),
        (expected > 0) & (2 * np.count_nonzero(reports, axis=1) <= expected),
    )


def _index(cases: Cases, series: Array, included: Booleans) -> Index:
    return index_of_columns(
        cases.backend, series, included, cases.train, cases.target, cases.forecast_year
    )


def _station_elements(cases: Cases) -> list[Index]:
    """Make the index of each element from its stations' best days."""
    return [
        index_of_best_days(
            cases.backend,
            cases.xp.reshape(filled.readings, (len(cases.inputs.stations), -1, cases.years)),
            filled.trainable_days,
            cases.inputs.site_station.astype(np.int32),
            best_row,
            cases.train,
            cases.target,
            cases.forecast_year,
        )
        for filled, best_row in best_days_by_element(cases)
    ]


def _table_elements(inputs: Inputs) -> list[Booleans]:
    """Flag the table's columns of snow, of precipitation and of neither, by their names."""
    kinds = np.array(
        [
            next(kind for kind in ELEMENT_IN_NAME if re.search(kind, name, re.IGNORECASE))
            for name in inputs.direct_names
        ],
        dtype=object,
    )
    kinds[np.isin(inputs.direct_names, inputs.series_names)] = None
    return [kinds == kind for kind in ELEMENT_IN_NAME if kind in kinds]


def _predictors_used(cases: Cases, is_used: Array, weights: Array) -> Array:
    """Mark with 1 the predictors (case, predictor) of the elements that were used (case, element).

    The user's series are the last elements. `weights` (case, element, column) are of the others.
    """
    xp, inputs = cases.xp, cases.inputs
    names, others = np.array(inputs.predictor_names), is_used.shape[1] - len(inputs.series_names)
    is_part = np.zeros((is_used.shape[1], len(names)), dtype=bool)
    is_part[others:] = names == np.array(inputs.series_names, dtype=str)[:, None]
    if not inputs.is_table:
        is_part[:others] = np.eye(others, len(names))
    used = xp.any(is_used[..., None] & cases.backend.to_device(is_part), axis=1)
    if inputs.is_table and others:
        used = used | xp.any(is_used[:, :others, None] & (weights > 0), axis=1)
    return xp.astype(used, xp.float64)
