"""Combine each site's stations, or its nearby gauges, into an index that each fold learns."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpuens.backends.base import NEGLIGIBLE_VARIANCE, Array, Booleans, Floats, Int32s, Integers
from gpuens.backends.kernels import kernel
from gpuens.backends.numpy import ordered_sum
from gpuens.predictors.cases import Cases, signed_root

MIN_OVERLAP_YEARS = 12  # in which a station and the target both have a value
MIN_CORRELATION = 0.3  # of a station with the target
STATION_TILE, YEAR_TILE = 8, 16


@dataclass(frozen=True)
class Network:
    """Stations or gauges, and each site's links to them."""

    readings: Array  # (station, issue, element, year), on the host or the device
    links: Integers  # (site, slot): positions in `readings`, or -1
    prior: Floats  # (site, slot): a factor on each one's weight
    power: int  # of its correlation with the target, in its weight
    rooted: bool = False  # the index is of the readings' square roots


@dataclass(frozen=True)
class Indices:
    """Each element's index, and its stations' weights. There may be more slots than stations."""

    index: Annotated[Floats, "case element year"]
    weight: Annotated[Floats, "case element slot"]


@dataclass(frozen=True)
class Tiles:
    """The readings of each site and issue date, in the two orders that the kernel reads them in."""

    by_year: Annotated[Floats, "groups element station_tiles year 8"]
    by_station: Annotated[Floats, "groups element year_tiles slot 16"]


def learn_indices(
    cases: Cases, network: Network, target: Array, is_late: Array, suits: Booleans
) -> Indices:
    """Learn an index of each element for each case.

    `suits` (2, element) flags the elements that a case may use, with the second row for the cases
    that are flagged by `is_late`. The others have no index and no weights.
    """
    sites, issues, folds = cases.shape
    tiles = max(1, -(-network.links.shape[1] // STATION_TILE))
    links, prior = (
        np.full((sites, tiles * STATION_TILE), -1),
        np.zeros((sites, tiles * STATION_TILE)),
    )
    links[:, : network.links.shape[1]] = network.links
    prior[:, : network.prior.shape[1]] = network.prior
    arranged = arrange_readings(
        cases.backend,
        network.readings,
        links,
        network.rooted,
        sites * issues,
        tiles,
        -(-cases.years // YEAR_TILE),
    )
    return station_index(
        cases.backend,
        arranged.by_year,
        arranged.by_station,
        prior,
        cases.train,
        target,
        cases.forecast_year,
        cases.per_case(_split_years(cases)[:, None]),
        is_late,
        suits,
        network.power,
        folds,
    )


def _split_years(cases: Cases) -> Integers:
    """Choose the year (site, fold) on either side of which the kernel sums, from that fold alone.

    It is the forecast year, or else the first outcome that is held out, or else the last year.
    """
    folds = cases.folds
    is_held_out = folds.held_out & ~np.isnan(cases.inputs.outcome)[:, None]
    is_held_out[..., -1] = True
    return np.where(folds.year < 0, is_held_out.argmax(axis=2), folds.year)


@kernel("station_index.hpp", items="groups slot")
def arrange_readings(
    readings: Annotated[Floats, "station issue element year"],
    links: Annotated[Int32s, "site slot"],
    rooted: bool,
    groups: int,
    station_tiles: int,
    year_tiles: int,
) -> Tiles:
    """Gather each site's readings into tiles, padded with NaN. A group is a site and issue date."""
    stations, issues, elements, years = readings.shape
    padded = np.full((stations + 1, issues, elements, year_tiles * YEAR_TILE), np.nan)
    padded[:-1, ..., :years] = signed_root(readings) if rooted else readings
    own = padded[links].transpose(0, 2, 3, 1, 4).reshape(groups, elements, links.shape[1], -1)
    return Tiles(
        own[..., :years].reshape(groups, elements, station_tiles, -1, years).swapaxes(3, 4),
        own.reshape(*own.shape[:3], year_tiles, YEAR_TILE).swapaxes(2, 3),
    )


@kernel(
    "station_index.hpp",
    items="group element",
    team=8,
    scratch={
        "terms": Annotated[Floats, "worker fold 2 slot"],
        "earlier_sums": Annotated[Floats, "worker fold 6 8"],
        "moments": Annotated[Floats, "worker fold 2"],
        "carries_on": Annotated[Booleans, "worker fold 2"],
    },
)
def station_index(
    by_year: Annotated[Floats, "group element station_tiles year 8"],
    by_station: Annotated[Floats, "group element year_tiles slot 16"],
    prior: Annotated[Floats, "site slot"],
    train: Annotated[Booleans, "case year"],
    target: Annotated[Floats, "case year"],
    forecast_year: Annotated[Int32s, "case"],
    split: Annotated[Int32s, "case"],
    is_late: Annotated[Booleans, "case"],
    suits: Annotated[Booleans, "2 element"],
    power: int,
    fold: int,
) -> Indices:
    """Average the z-scores of the stations that report in each year.

    A station's weight is its prior times r^power, if it reports in the forecast year and has 12
    training years with r > 0.3. A forecast year of -1 is none, and excludes no station.
    A group has `fold` cases. The compiled twin shares their sums on either side of each `split`.
    """
    groups, elements, _, years, _ = by_year.shape
    by_group = zip(
        by_year.swapaxes(3, 4).reshape(groups, elements, -1, years),
        np.repeat(prior, groups // len(prior), axis=0),
        *(np.split(array, groups) for array in (train, target, forecast_year, suits[1 * is_late])),
        strict=True,
    )
    index, weight = zip(*(_index_of_group(power, *group) for group in by_group), strict=True)
    return Indices(np.concatenate(index), np.concatenate(weight))


def _index_of_group(
    power: int,
    readings: Floats,
    prior: Floats,
    train: Booleans,
    target: Floats,
    forecast_year: Int32s,
    wanted: Booleans,
) -> tuple[Floats, Floats]:
    """Learn the indices of one group's folds, in arrays of (fold, element, station, year)."""

    def total(values: Array) -> Array:
        return ordered_sum(values)[..., None]

    train, target, present = train[:, None, None], target[:, None, None], ~np.isnan(readings)
    reports = np.moveaxis(present[..., forecast_year] | (forecast_year < 0), -1, 0)
    overlap = present & train
    with np.errstate(divide="ignore", invalid="ignore"):
        x, y = np.where(overlap, readings, 0.0), np.where(overlap, target, 0.0)
        n, xx, yy = total(overlap), total(x * x), total(y * y)
        mean_x, mean_y = total(x) / n, total(y) / n
        variance_x, variance_y = xx / n - mean_x**2, yy / n - mean_y**2
        r = (total(x * y) / n - mean_x * mean_y) / np.sqrt(variance_x * variance_y)
        usable = (
            (n >= MIN_OVERLAP_YEARS)
            & (variance_x > NEGLIGIBLE_VARIANCE * xx / n)
            & (variance_y > NEGLIGIBLE_VARIANCE * yy / n)
            & (r > MIN_CORRELATION)
            & (reports & wanted[..., None])[..., None]
        )
        weight = np.where(usable, math.prod([r] * power) * prior[:, None], 0.0)

        # A station that saw only dry years has a low mean, which would make every year look wet.
        all_mean = total(target) / total(train)
        all_variance = total(target * target) / total(train) - all_mean**2
        wetness = r * (mean_y - all_mean) / np.sqrt(all_variance)
        z = (readings - mean_x) / np.sqrt(variance_x) + wetness
        counted = present & usable
        index = ordered_sum(np.where(counted, weight * z, 0.0), 2) / ordered_sum(
            weight * counted, 2
        )
    return index, weight[..., 0]
