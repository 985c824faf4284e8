"""Which forecasts the method did not make: those that fell back to climatology, or are missing."""

import numpy as np
import xarray as xr

from gpuens.backends.base import Booleans, Floats
from gpuens.models.batch import FALLBACKS
from gpuens.models.climatology import Climatology
from gpuens.models.variables import Status
from gpuens.verification.cases import CASE_DIMENSIONS, Columns, mean_over_repeats

# No forecast is due once the season is over, or for a year that a drop-10% repeat trains on.
MISSING = [Status.MISSING_TOO_FEW_YEARS, Status.FAILED]


def fell_back(batch: xr.Dataset, cases: Columns) -> Floats:
    """Give each case 1 if climatology stood in for the method, 0 if not, and NaN if unknown."""
    if (status := _status(batch)) is None:
        return np.full(len(cases["site"]), np.nan)
    index = tuple(cases[name] for name in CASE_DIMENSIONS[: status.ndim])
    return (np.isin(status[index], FALLBACKS) & (not is_climatology(batch))).astype(np.float64)


def fallback_shares(batch: xr.Dataset, cases: Columns) -> Floats:
    """Lay out `fell_back` on (site, issue, year). Any drop-10% repeats are averaged."""
    if cases:
        cases = cases | {"fallback": fell_back(batch, cases)[:, None]}
    return mean_over_repeats(batch, cases, "fallback", 1)[..., 0]


def is_climatology(forecasts: xr.Dataset) -> bool:
    """Tell whether climatology is the method itself, which then has nothing to fall back to."""
    return bool(forecasts.attrs.get("method") == Climatology.name)


def is_missing(batch: xr.Dataset, cases: Columns) -> Booleans:
    """Flag each (site, issue, year) that has an observation, but lacks the forecast that was due.

    An archive says which were due. A table is taken to owe one for each of its sites, issue dates
    and years. Drop-10% repeats are not told apart, since a failed site has no record of its folds.
    """
    shape = tuple(batch.sizes[name] for name in CASE_DIMENSIONS[:3])
    if (status := _status(batch)) is None:
        lacks = np.ones(shape, dtype=bool)
    else:
        lacks = np.asarray(np.isin(status, MISSING).reshape(*shape, -1).any(axis=-1))
    if cases:
        lacks[cases["site"], cases["issue"], cases["year"]] = False
    return np.asarray(lacks & ~np.isnan(batch.variables["observed"].values)[:, None])


def cases_at(batch: xr.Dataset, flags: Booleans) -> Columns:
    """Tabulate the flagged (site, issue, year) cells, with what `Groups.positions` needs."""
    site, issue, year = np.nonzero(flags)
    observed = batch.variables["observed"].values[site, year]
    return {"site": site, "issue": issue, "year": year, "repeat": 0 * site, "observed": observed}


def _status(batch: xr.Dataset) -> np.ndarray | None:
    """Read the statuses on (site, issue, year[, repeat]). Only gpuens's archives have them."""
    dimensions = [name for name in CASE_DIMENSIONS if name in batch.dims]
    status = batch.variables.get("status")
    if status is None or not set(status.dims) <= set(dimensions) or status.dtype.kind not in "if":
        return None
    # Traces may have one status for all sites.
    absent = [axis for axis, name in enumerate(dimensions) if name not in status.dims]
    values = np.expand_dims(status.values, absent)
    return np.broadcast_to(values, [batch.sizes[name] for name in dimensions])
