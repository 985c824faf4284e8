"""The stations' readings as a batch of cases takes them."""

import numpy as np

from gpuens.backends.base import Array, Booleans, Integers
from gpuens.predictors.cases import Cases

# Snow at the start of the target's period, plus precipitation since, is the water that it has had.
# Which period that is depends on whether months were taken off the target.
FOR_WHOLE_SEASON = ("peak_swe", "april_swe_plus_precip")
FOR_REST_OF_SEASON = ("month_swe_plus_precip",)


def at_sites(cases: Cases, by_station: np.ndarray, links: Integers | None = None) -> Array:
    """Upload a host array (station, ...), and arrange it as (site, slot, ...).

    `links` defaults to the sites' stations. A slot with none is NaN. There is always at least one.
    """
    links = cases.inputs.site_station if links is None else links
    links = links if links.size else np.full((len(links), 1), -1)
    padded = np.concatenate([by_station, np.full((1, *by_station.shape[1:]), np.nan)])
    upload = cases.backend.to_device
    taken = cases.xp.take(upload(padded), upload(links.ravel() % len(padded)), axis=0)
    return cases.xp.reshape(taken, (*links.shape, *by_station.shape[1:]))


def suited_elements(elements: tuple[str, ...]) -> Booleans:
    """Flag the elements that suit the whole season, and then those that suit the rest of it."""
    return ~np.array([np.isin(elements, names) for names in (FOR_REST_OF_SEASON, FOR_WHOLE_SEASON)])


def for_target_period(cases: Cases, by_element: Array) -> Array:
    """Blank the elements of (case, element, ...) that do not suit the case's target period."""
    whole, rest = map(cases.backend.to_device, suited_elements(cases.inputs.elements))
    suited = cases.xp.where(cases.has_months_off[:, None], rest, whole)
    suited = cases.xp.reshape(suited, suited.shape + (1,) * (by_element.ndim - 2))
    return cases.xp.where(suited, by_element, cases.xp.nan)
