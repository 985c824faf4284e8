"""Distances over the Earth's surface, between places given as (2, place): latitudes, longitudes."""

import numpy as np

from gpuens.backends.base import Floats, Integers

EARTH_RADIUS_KM = 6371.0


def distances_km(places: Floats, others: Floats) -> Floats:
    """Return the great-circle distance (place, other), which is NaN where a position is."""
    offset = _on_unit_sphere(places)[:, None] - _on_unit_sphere(others)
    return _chord_to_km(np.sqrt((offset**2).sum(axis=-1)))


def nearest(places: Floats, others: Floats, max_km: float, limit: int) -> tuple[Integers, Floats]:
    """Find up to `limit` of the `others` within `max_km` of each place, nearest first.

    Returns their indices, padded with -1, and their distances, padded with infinity. Both are
    (place, rank). A place or other with no position has no neighbours.
    """
    from scipy.spatial import KDTree

    located, other_located = (np.flatnonzero(np.isfinite(p).all(axis=0)) for p in (places, others))
    index, km = np.full((places.shape[1], limit), -1), np.full((places.shape[1], limit), np.inf)
    if located.size and other_located.size:
        chord, found = KDTree(_on_unit_sphere(others[:, other_located])).query(
            _on_unit_sphere(places[:, located]),
            k=range(1, limit + 1),
            distance_upper_bound=2 * np.sin(max_km / EARTH_RADIUS_KM / 2),
        )
        order = np.lexsort((found, chord))  # of two in one place, the earlier comes first
        chord, found = (np.take_along_axis(array, order, axis=1) for array in (chord, found))
        index[located] = np.append(other_located, -1)[found]
        km[located] = np.where(np.isfinite(chord), _chord_to_km(chord), np.inf)
    ranks = (index >= 0).any(axis=0)
    return index[:, ranks], km[:, ranks]


def _on_unit_sphere(places: Floats) -> Floats:
    north, east = np.radians(places)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], 1)


def _chord_to_km(chord: Floats) -> Floats:
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1.0)))
