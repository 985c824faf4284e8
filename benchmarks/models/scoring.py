"""The hindcasts and measures that the benchmarks of skill share."""

from typing import Any

import xarray as xr

import gpuens
from benchmarks.common.jobs import real_job_with

FIRST_OF_MONTHS = ["01-01", "02-01", "03-01", "04-01"]
MIN_SCORED_YEARS = 25


def hindcast(name: str, **settings: Any) -> xr.Dataset:
    """Hindcast a real job. Members have no sampling noise, so 200 score as 1,000 do."""
    return gpuens.hindcast(real_job_with(name, members=200, **settings))


def protocol(name: str, **settings: Any) -> xr.Dataset:
    """Score a job of the Rodeo's sites under the community protocol."""
    run = hindcast(name, issues=FIRST_OF_MONTHS, train_years=[1990, 2023], **settings)
    return gpuens.verify_protocol(run)


def loss_by_site(run: xr.Dataset) -> xr.DataArray:
    """Return the quantile loss (site, issue) of the sites that have 25 years."""
    scored = run["site"][run["observed"].count("year") >= MIN_SCORED_YEARS].to_numpy()
    by_site = gpuens.verify(run, by=["site", "issue"], sites=scored)
    return by_site["quantile_loss"].drop_sel(site="all", issue="all")
