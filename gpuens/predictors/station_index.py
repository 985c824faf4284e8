"""One index for each element: a weighted mean of its stations' z-scores, learned in the fold."""

import numpy as np

from gpuens.backends.interface import Array
from gpuens.predictors.cases import Cases
from gpuens.predictors.correlation import correlation_from_sums

LEAST_OVERLAP_YEARS = 12
LEAST_CORRELATION = 0.3
NEAREST_STATIONS = 30


def station_indices(cases: Cases, target: Array) -> tuple[Array, Array]:
    """The indices (case, element, year), NaN where no station with weight reports, and the
    stations' weights (case, element, slot). A station weighs its correlation with `target`, cubed.
    """
    xp, backend, inputs = cases.xp, cases.backend, cases.inputs
    (sites, issues, folds), years = cases.shape, cases.years
    elements, slots = len(inputs.elements), inputs.site_station.shape[1]

    no_station = np.full((1, *inputs.readings.shape[1:]), np.nan)
    readings = backend.to_device(np.concatenate([inputs.readings, no_station]))
    links = backend.to_device(inputs.site_station.ravel() % (len(inputs.stations) + 1))
    readings = xp.reshape(xp.take(readings, links, axis=0), (sites, slots, issues, elements, years))
    readings = xp.permute_dims(readings, (0, 2, 3, 1, 4))  # (site, issue, element, slot, year)
    missing = xp.isnan(readings)
    present, value = xp.astype(~missing, xp.float64), xp.where(missing, 0.0, readings)

    def by_year(array: Array) -> Array:
        flat = xp.reshape(xp.permute_dims(array, (0, 1, 4, 2, 3)), (-1,))  # copied once, here
        return xp.reshape(flat, (sites, issues, years, elements * slots))

    train = xp.reshape(xp.astype(cases.train, xp.float64), (sites, issues, folds, years))
    y = xp.reshape(target, (sites, issues, folds, years))
    product, has, x = backend.ordered_product, by_year(present), by_year(value)
    fit = correlation_from_sums(
        xp,
        years=product(train, has),
        x=product(train, x),
        xx=product(train, x * x),
        y=product(y, has),
        yy=product(y * y, has),
        xy=product(y, x),
    )
    eligible = fit.years >= LEAST_OVERLAP_YEARS
    if inputs.nearest_first and slots > NEAREST_STATIONS:
        by_slot = xp.reshape(xp.astype(eligible, xp.int32), (-1, slots))
        nearest = xp.cumulative_sum(by_slot, axis=1) <= NEAREST_STATIONS
        eligible = eligible & xp.reshape(nearest, eligible.shape)
    weight = xp.where(eligible & (fit.r > LEAST_CORRELATION), fit.r * fit.r * fit.r, 0.0)

    def over_stations(factor: Array, series: Array) -> Array:
        factor = xp.reshape(factor, (sites, issues, folds, elements, slots))
        return product(xp.permute_dims(factor, (0, 1, 3, 2, 4)), series)

    scale = weight / fit.deviation
    reporting = over_stations(weight, present)
    index = over_stations(scale, value) - over_stations(scale * fit.mean, present)
    index = xp.permute_dims(index / xp.where(reporting > 0, reporting, xp.nan), (0, 1, 3, 2, 4))
    return (
        xp.reshape(index, (cases.count, elements, years)),
        xp.reshape(weight, (cases.count, elements, slots)),
    )
