"""A job's [region]: the other sites that it learns from, and how their records are kept.

They lie in the job's Dataset under names that start with `region_`, so that they share its years
and its stations.
"""

import logging
from collections.abc import Sequence

import numpy as np
import xarray as xr

from gpuens.backends.base import Integers
from gpuens.data.sites import PLACE_COLUMNS, site_records
from gpuens.data.tables.identifiers import matched_positions
from gpuens.data.tables.table import Table
from gpuens.errors import InputError, format_count, format_list

PREFIX = "region_"
SITE_VARIABLES = ("season_start", "season_end", *PLACE_COLUMNS)
SHARED_VARIABLES = ("swe", "precip")

log = logging.getLogger(__name__)


def region_sites(tables: Sequence[Table], default_season: tuple[int, int]) -> xr.Dataset:
    """Read a region's tables of sites. A site that is listed twice counts once, as first listed."""
    parts = []
    for table in tables:
        for spellings in PLACE_COLUMNS.values():
            table.require(*spellings)
        sites = site_records(table, default_season)
        located = (sites["latitude"] + sites["longitude"]).notnull().to_numpy()
        if not located.any():
            raise InputError(f"{table}: no site has a latitude and a longitude.")
        if unlocated := sites.indexes["site"][~located].tolist():
            log.warning(
                f"{table}: the region leaves out {format_count(len(unlocated), 'site')} with no "
                f"position: {format_list(unlocated)}."
            )
        parts.append(sites[list(SITE_VARIABLES)].isel(site=located))
    joined = xr.concat(parts, "site")
    _, first = np.unique(joined["site"].to_numpy(), return_index=True)
    aliases = {k: v for part in parts[::-1] for k, v in part.attrs.get("usgs_id", {}).items()}
    return joined.isel(site=first).drop_attrs().assign_attrs(usgs_id=aliases)


def with_region(records: xr.Dataset, region: xr.Dataset) -> xr.Dataset:
    """Add the records of a region's sites to a job's."""
    names = [*region.data_vars, *(name for name in ("site", "slot") if name in region.dims)]
    renamed = region.rename({name: f"{PREFIX}{name}" for name in names})
    return records.assign(renamed.data_vars)


def region_of(records: xr.Dataset) -> xr.Dataset:
    """Return the records of a job's region, in the form of its own."""
    names = [str(name) for name in records.data_vars if str(name).startswith(PREFIX)]
    region = records[[*names, *(name for name in SHARED_VARIABLES if name in records)]]
    prefixed = [*names, *(str(name) for name in region.dims if str(name).startswith(PREFIX))]
    region = region.rename({name: name.removeprefix(PREFIX) for name in prefixed})
    # Its seasons are kept whole. `drop_attrs` would copy the stations' records.
    region.attrs = {"sums_its_months": False}
    return region


def positions_in_region(records: xr.Dataset) -> Integers:
    """Find each of a job's sites among the region's, by its ID or its agency's number, or -1."""
    sites, others = (records[name].to_numpy().tolist() for name in ("site", f"{PREFIX}site"))
    position = matched_positions(sites, others)
    return np.array([position[site] for site in sites])
