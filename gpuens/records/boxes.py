"""Averages of a field over boxes. A box is (west, east, south, north), and runs eastward."""

from itertools import product

import numpy as np
import xarray as xr

from gpuens.backends.base import Floats

Box = tuple[float, float, float, float]
MIN_SHARE_WITH_DATA = 0.5  # of a candidate's cells; the rest may be land


def box_width(box: Box) -> float:
    return (box[1] - box[0]) % 360 or 360.0 * (box[1] != box[0])


def cells_in_box(field: xr.DataArray, box: Box) -> xr.DataArray:
    """The cells whose centres are in it, with longitudes that rise unbroken from its west."""
    eastward = (field["longitude"].to_numpy() - box[0] + 1e-4) % 360 - 1e-4
    inside = field.assign_coords(longitude=box[0] % 360 + eastward)[
        ..., eastward <= box_width(box) + 1e-4
    ]
    return inside.sortby("longitude").sel(latitude=slice(box[2] - 1e-4, box[3] + 1e-4))


def field_extent(field: xr.DataArray) -> Box:
    """The smallest box round its cells, which leaves out the widest gap in longitude."""
    east = field["longitude"].to_numpy()
    gaps = np.diff(east, append=east[0] + 360)
    last = len(gaps) - 1 - int(gaps.round(3)[::-1].argmax())
    south, north = field["latitude"].to_numpy()[[0, -1]].tolist()
    return float(east[(last + 1) % len(east)]), float(east[last]), south, north


def area_mean(cells: xr.DataArray) -> Floats:
    """Of each map, over the cells that have a value."""
    if not cells.size:
        return np.full(len(cells), np.nan)
    values, weight = cells.to_numpy(), np.cos(np.radians(cells["latitude"].to_numpy()))[:, None]
    area = (~np.isnan(values) * weight).sum(axis=(1, 2))
    return np.asarray(np.nansum(values * weight, axis=(1, 2)) / np.where(area > 0, area, np.nan))


def candidate_boxes(
    field: xr.DataArray, region: Box, size: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Boxes of that `size` that overlap by half: their edges (box, 4) and means (month, box)."""
    cells = cells_in_box(field, region)
    if not cells.size:
        return np.empty((0, 4)), np.empty((len(field), 0))

    def starts(axis: str, length: float) -> Floats:
        first, last = cells[axis].to_numpy()[[0, -1]]
        return np.arange(first, max(last - length / 2, first + 1e-3), length / 2)

    edges, means = [], []
    reported = cells.notnull().any(["latitude", "longitude"]).to_numpy()
    for west, south in product(starts("longitude", size[0]), starts("latitude", size[1])):
        box = west, west + size[0], south, south + size[1]
        part = cells.sel(
            longitude=slice(box[0] - 1e-4, box[1] + 1e-4),
            latitude=slice(box[2] - 1e-4, box[3] + 1e-4),
        )
        has_data = ~np.isnan(part.to_numpy()[reported])
        if has_data.size and has_data.mean(axis=(1, 2)).min() >= MIN_SHARE_WITH_DATA:
            edges.append((west % 360, box[1] % 360, south, min(box[3], 90)))
            means.append(area_mean(part))
    return np.reshape(edges, (-1, 4)), np.reshape(means, (-1, len(field))).T
