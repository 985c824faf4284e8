"""Each case's candidate predictors, as series (case, predictor, year) with NaN for gaps."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpuens.backends.base import Array, Booleans, Floats, Int32s, Transform
from gpuens.backends.kernels import kernel
from gpuens.predictors.cases import Cases
from gpuens.predictors.climate import picked_boxes
from gpuens.predictors.correlation import correlate, mean_z_score
from gpuens.predictors.design import usable_predictors
from gpuens.predictors.inputs import REGION_FLOW, REGION_RECENT_FLOW, NearbyGauges
from gpuens.predictors.past_outcomes import withheld_values
from gpuens.predictors.readings import suited_elements
from gpuens.predictors.station_index import Network, learn_indices

# The powers of r in the weights of an index. Gauges are much alike, so a higher one picks by luck.
STATION_POWER, GAUGE_POWER = 5, 3
MIN_PARTS = 3  # of a combined index
# Three unrelated columns cannot all correlate this well with any one series, so noise never merges.
MIN_CORRELATION_WITH_INDEX = 0.7


@dataclass(frozen=True)
class Predictors:
    """The candidate predictors of a batch, and the target that they were built for."""

    series: Array  # (case, predictor, year), in the order of `inputs.predictor_names`
    target: Array  # (case, year), transformed
    station_weight: Array = None  # (case, element, slot), where there are stations


@dataclass(frozen=True)
class Combined:
    """Series with a combined index after them, and flags of the index's parts."""

    candidates: Annotated[Floats, "case predictor+1 year"]
    parts: Annotated[Booleans, "case predictor"]


def fold_predictors(cases: Cases, transform: Transform) -> Predictors:
    """Learn a station index for each element in each fold, and append the direct predictors."""
    inputs, target = cases.inputs, cases.transformed_target(transform)
    if not inputs.elements:
        return Predictors(direct_series(cases), target)
    stations = Network(
        inputs.station_values.for_kernel(cases.backend),
        inputs.site_station,
        inputs.station_prior,
        STATION_POWER,
        rooted=transform == "sqrt",
    )
    learned = learn_indices(
        cases, stations, target, cases.has_months_off, suited_elements(inputs.elements)
    )
    series = direct_series(cases, after=learned.index) if inputs.direct_names else learned.index
    return Predictors(series, target, learned.weight)


def direct_series(cases: Cases, values: np.ndarray | None = None, after: Array = None) -> Array:
    """Give each case the direct predictors, or other `values` (site, issue, predictor, year).

    Three things depend on the fold. Some values are withheld, such as those that would bring a
    held-out outcome back. A searched climate predictor is filled in from the box that the fold
    picks. And the region's flow is an index of the nearby gauges, learned as that of the stations
    is.

    They come `after` those series, if any are given.
    """
    inputs, folds, backend = cases.inputs, cases.folds, cases.backend
    values = inputs.direct if values is None else np.broadcast_to(values, inputs.direct.shape)
    withheld = withheld_values(inputs, folds, values)
    boxes = picked_boxes(cases)
    names, parts = list(boxes), [box.series[:, None, :] for box in boxes.values()]
    if inputs.nearby_gauges:
        names += [REGION_FLOW, REGION_RECENT_FLOW]
        parts.append(_gauge_indices(cases, inputs.nearby_gauges))
    none = backend.empty((cases.count, 0, cases.years), np.float64)
    return gather_series(
        backend,
        none if after is None else after,
        values,
        cases.xp.concat(parts, axis=1) if len(parts) > 1 else next(iter(parts), none),
        np.array([names.index(name) if name in names else -1 for name in inputs.direct_names]),
        withheld,
    )


@kernel("series.hpp", items="case")
def gather_series(
    index: Annotated[Floats, "case element year"],
    direct: Annotated[Floats, "site issue direct year"],
    learned: Annotated[Floats, "case learned year"],
    source: Annotated[Int32s, "direct"],
    withheld: Annotated[Booleans, "flagged direct year"],
) -> Annotated[Floats, "case element+direct year"]:
    """Append the direct series to `index`. One whose `source` is not -1 is that `learned` one.

    `withheld` has flags for every case, or for none.
    """
    folds = len(index) // (direct.shape[0] * direct.shape[1])
    series = np.repeat(direct, folds, axis=1).reshape(len(index), *direct.shape[2:])
    series[: len(withheld)][withheld] = np.nan
    series[:, source >= 0] = learned[:, source[source >= 0]]
    return np.concatenate([index, series], axis=1)


def _gauge_indices(cases: Cases, gauges: NearbyGauges) -> Array:
    """Learn the index of the region's flow to date, and then any of its recent flow.

    Recent flow tells of the recession, so it is offered only once a month of the season is over.
    """
    flows = [gauges.flow] if gauges.recent is None else [gauges.flow, gauges.recent]
    return learn_indices(
        cases,
        Network(np.stack(flows, axis=2), gauges.site_gauge, gauges.prior, GAUGE_POWER),
        cases.transformed_target("sqrt"),
        is_late=cases.per_case(cases.inputs.month_over[..., None]),
        suits=np.array([[True, False], [True, True]])[:, : len(flows)],
    ).index


def with_combined_index(cases: Cases, series: Array, target: Array) -> Combined:
    """Append an index of related series, if there are three or more of them.

    For records it is a wetness index: the r^2-weighted mean z-score of the snow, precipitation and
    flow that rise with the target. They stay as predictors too.

    For a table it replaces related columns, such as neighbouring stations, with their r^3-weighted
    mean z-score. They are the columns that correlate well with such an index of all the columns.
    """
    inputs = cases.inputs
    is_water = ~np.isin(inputs.predictor_names, inputs.climate_names)
    return combined_index(
        cases.backend, series, cases.train, target, cases.forecast_year, is_water, inputs.is_table
    )


@kernel(
    "series.hpp", items="case", scratch={"term_fields": Annotated[Floats, "worker predictor 3"]}
)
def combined_index(
    series: Annotated[Floats, "case predictor year"],
    train: Annotated[Booleans, "case year"],
    target: Annotated[Floats, "case year"],
    forecast_year: Annotated[Int32s, "case"],
    is_water: Annotated[Booleans, "predictor"],
    merges: bool,
) -> Combined:
    """Do what `with_combined_index` says, for a table if it `merges`."""
    fit = correlate(series, train, target)
    usable = usable_predictors(series, forecast_year, fit)
    if merges:
        weight = np.where(usable, fit.r**3, 0.0)
        index_of_all = mean_z_score(series, fit, weight)
        index_of_all = np.where(train & ~np.isnan(index_of_all), index_of_all, 0.0)
        r_with_index = correlate(series, train, index_of_all).r
        parts = r_with_index * np.sign(weight) > MIN_CORRELATION_WITH_INDEX
    else:
        weight, parts = fit.r**2, usable & (fit.r > 0) & is_water
    parts &= parts.sum(axis=1, keepdims=True) >= MIN_PARTS
    index = mean_z_score(series, fit, np.where(parts, weight, 0.0))
    kept = np.where((parts & merges)[..., None], np.nan, series)
    return Combined(np.concatenate([kept, index[:, None]], axis=1), parts)
