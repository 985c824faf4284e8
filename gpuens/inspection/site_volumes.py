"""One site's observed volumes, for a diagnostic."""

import xarray as xr

from gpuens.archive.read import select
from gpuens.errors import InputError, format_list
from gpuens.scores.sources import Location, open_record


def site_volumes(
    observed: Location, site: str | None, target: str | None, fewest: int
) -> xr.DataArray:
    """On every `record_year` from its first to its last, with NaN for gaps."""
    record = open_record(observed, target)
    name = str(record.name)
    record = select(record.to_dataset(), name, site, None, None)[name]
    if len(sites := record.indexes["site"]) > 1:
        raise InputError(f"{name} has several sites. Choose with --site: {format_list(sites, 4)}.")
    volume = record.isel(site=0).dropna("record_year")
    if len(volume) < fewest:
        raise InputError(f"{name}: {len(volume)} years are too few; it takes {fewest}.")
    years = volume.indexes["record_year"]
    return volume.reindex(record_year=range(years[0], years[-1] + 1))
