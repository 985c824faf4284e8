"""Distances over the Earth's surface, between places given as (2, place): latitudes, longitudes."""

import numpy as np

from gpuens.backends.base import Floats, Integers

EARTH_RADIUS_KM = 6371.0
PAIRS_AT_ONCE = 1 << 17  # so that their distances stay in the processor's cache


def distances_km(places: Floats, others: Floats) -> Floats:
    """Return the great-circle distance (place, other), which is NaN where a position is."""
    return _chord_to_km(np.sqrt(_squared_chords(_on_unit_sphere(places), _on_unit_sphere(others))))


def nearest(places: Floats, others: Floats, max_km: float, limit: int) -> tuple[Integers, Floats]:
    """Find up to `limit` of the `others` within `max_km` of each place, nearest first.

    Returns their indices, padded with -1, and their distances, padded with infinity. Both are
    (place, rank). A place or other with no position has no neighbours.
    """
    located, other_located = (np.flatnonzero(np.isfinite(p).all(axis=0)) for p in (places, others))
    points, other_points = _on_unit_sphere(places), _on_unit_sphere(others[:, other_located])
    index, km = np.full((places.shape[1], limit), -1), np.full((places.shape[1], limit), np.inf)
    max_chord = 2 * np.sin(max_km / EARTH_RADIUS_KM / 2)
    # Places of about the same latitude are taken together, with the others in reach of them.
    # SciPy's k-d tree would take longer to import than this takes for a thousand sites.
    located = located[np.argsort(points[2, located])]
    step = max(1, PAIRS_AT_ONCE // max(1, len(other_located)))
    for start in range(0, len(located), step):
        rows = located[start : start + step]
        south, north = points[2, rows[0]] - max_chord, points[2, rows[-1]] + max_chord
        band = np.flatnonzero((other_points[2] >= south) & (other_points[2] <= north))
        squares = _squared_chords(points[:, rows], other_points[:, band])
        column, squares = _smallest(squares, max_chord**2, limit)
        index[rows, : column.shape[1]] = np.append(other_located[band], -1)[column]
        km[rows, : column.shape[1]] = np.where(column >= 0, _chord_to_km(np.sqrt(squares)), np.inf)
    ranks = (index >= 0).any(axis=0)
    return (index, km) if ranks.all() else (index[:, ranks], km[:, ranks])


def _smallest(values: Floats, bound: float, limit: int) -> tuple[Integers, Floats]:
    """Find up to `limit` of each row's values under `bound`, smallest first, and then leftmost.

    Returns their columns, padded with -1, and the values, padded with infinity.
    """
    is_kept = values < bound
    if values.shape[1] > limit:
        is_kept &= values <= np.partition(values, limit - 1, axis=1)[:, limit - 1, None]
    counts = is_kept.sum(axis=1)
    is_filled = np.arange(counts.max()) < counts[:, None]
    column, kept = np.full(is_filled.shape, -1), np.full(is_filled.shape, np.inf)
    column[is_filled], kept[is_filled] = np.nonzero(is_kept)[1], values[is_kept]
    order = np.argsort(np.sqrt(kept), axis=1, kind="stable")[:, :limit]
    return np.take_along_axis(column, order, axis=1), np.take_along_axis(kept, order, axis=1)


def _on_unit_sphere(places: Floats) -> Floats:
    """Return the places as (3, place). The last of the three runs from south to north."""
    north, east = np.radians(places)
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def _squared_chords(points: Floats, others: Floats) -> Floats:
    x, y, z = ((own[:, None] - other) ** 2 for own, other in zip(points, others, strict=True))
    return np.asarray(x + y + z)


def _chord_to_km(chord: Floats) -> Floats:
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1.0)))
