"""A page of an archive's forecasts, as rows of members or of quantiles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpuens.archive.read import Labels, Years, select
from gpuens.errors import InputError, suggestion

MAX_VALUES_PER_PAGE = 1_000_000


def ensembles(
    archive: xr.Dataset, variable: str, sites: Labels, years: Years, issues: Labels
) -> xr.DataArray:
    """Of traces, `sites` may be gauges or reservoirs."""
    held = [str(name) for name, values in archive.items() if values.dims[-1:] == ("member",)]
    if variable not in held:
        raise InputError(f"The archive has no variable '{variable}'. {suggestion(variable, held)}")
    values = archive[variable].reset_coords(drop=True)
    if values.dims[0] in ("gauge", "reservoir"):
        values = values.rename({values.dims[0]: "site"})
    elif sites and "site" not in values.dims:
        raise InputError(f"'{variable}' has no sites to choose from.")
    chosen = select(values.to_dataset(), "The archive", sites, years, issues)
    return chosen[variable]


def page_of(
    values: xr.DataArray, levels: Sequence[float] | None, limit: int, offset: int
) -> dict[str, Any]:
    """With no `levels`, the members. A missing forecast has null."""
    *dimensions, _ = values.dims
    total, members = math.prod(values.shape[:-1]), values.shape[-1]
    end = min(total, offset + min(limit, max(1, MAX_VALUES_PER_PAGE // members)))
    items = []
    if offset < end:
        places = np.unravel_index(np.arange(offset, end), values.shape[:-1])
        wanted, among = zip(*(np.unique(at, return_inverse=True) for at in places), strict=True)
        rows = values.variable[wanted].to_numpy()[among]
        is_missing = np.isnan(rows).any(axis=-1)
        if levels is not None:
            rows = np.quantile(np.nan_to_num(rows), levels, axis=-1).T
        labels = [
            values[d].to_numpy()[at].tolist() for d, at in zip(dimensions, places, strict=True)
        ]
        key = "members" if levels is None else "quantiles"
        items = [
            dict(zip(dimensions, label, strict=True)) | {key: None if missing else row}
            for *label, row, missing in zip(*labels, rows.tolist(), is_missing, strict=True)
        ]
    return {
        "units": values.attrs.get("units"),
        **({} if levels is None else {"levels": list(levels)}),
        "items": items,
        "total": total,
        "next_offset": end if end < total else None,
    }
