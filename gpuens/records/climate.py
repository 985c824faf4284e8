"""A job's climate series: an index, a box's average, or every box that a fold may pick from."""

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.backends.base import Integers
from gpuens.errors import InputError
from gpuens.job.schema import MAX_CLIMATE_MONTHS, Climate
from gpuens.records import boxes, labels
from gpuens.records.climate_fields import field_by_month, file_digest, is_netcdf
from gpuens.records.climate_indices import index_by_month
from gpuens.records.screening import Screen
from gpuens.records.table_files import read_table

MAX_CANDIDATE_BOXES = 5000


def months_needed(years: Integers) -> range:
    """Since 1970, from the longest lag before the first water year to the end of the last."""
    return range((years[0] - 1971) * 12 + 9 - 3 * MAX_CLIMATE_MONTHS, (years[-1] - 1970) * 12 + 9)


def climate_records(name: str, climate: Climate, years: Integers, screen: Screen) -> xr.Dataset:
    """`climate NAME` on (climate_month, its candidates), and for a search their `boxes NAME`."""
    source, months = climate.file, months_needed(years)
    records, candidates = xr.Dataset(coords={"climate_month": months}), f"candidate {name}"
    if not is_netcdf(source):
        table = read_table(source, (*labels.YEAR, *labels.DATE))
        if climate.box or climate.search:
            raise InputError(f"{source}: a box needs a NetCDF field, and this is a table.")
        values = index_by_month(table, screen).reindex(months).to_numpy()[:, None]
        records.attrs["sha256"] = table.digest
    else:
        field = field_by_month(source, months)
        values = np.empty((0, 1))
        if len(field):
            edges, values = _box_means(name, climate, field)
            if climate.search:
                records[f"boxes {name}"] = (candidates, "edge"), edges
        values = pd.DataFrame(values, field["month"].to_numpy()).reindex(months).to_numpy()
        records.attrs["sha256"] = file_digest(source)
    if np.isnan(values[-12 * (len(years) + 1) :]).all():
        raise InputError(
            f"{source}: it has no value in the job's years, {years[0]} to {years[-1]}."
        )
    return records.assign({f"climate {name}": (("climate_month", candidates), values)})


def _box_means(name: str, climate: Climate, field: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    if climate.box:
        edges, means = (
            np.array([climate.box]),
            boxes.area_mean(boxes.cells_in_box(field, climate.box))[:, None],
        )
    elif climate.search:
        region = boxes.field_extent(field) if climate.search is True else climate.search
        edges, means = searched_boxes(field, region, climate.size, str(climate.file))
    else:
        raise InputError(
            f"{climate.file}: a field needs box = [west, east, south, north] or search = true, "
            f"under [climate.{name}]."
        )
    if np.isnan(means).all():
        west, east, south, north = boxes.field_extent(field)
        raise InputError(
            f"{climate.file}: no cell with data lies in the box of [climate.{name}]. The field "
            f"runs from {west:g} to {east:g}°E and {south:g} to {north:g}°N."
        )
    return edges, means


def searched_boxes(
    field: xr.DataArray, region: boxes.Box, size: tuple[float, float], name: str
) -> tuple[np.ndarray, np.ndarray]:
    count = 4 * boxes.box_width(region) * (region[3] - region[2]) / (size[0] * size[1])
    if count > MAX_CANDIDATE_BOXES:
        raise InputError(
            f"{name}: the search has about {count:,.0f} boxes, over the limit of "
            f"{MAX_CANDIDATE_BOXES:,}. Give a larger size or a smaller region."
        )
    return boxes.candidate_boxes(field, region, size)
