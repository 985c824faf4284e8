"""A row for each forecast: the Rodeo's quantiles, or the NRCS's exceedance levels."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.archive.read import reduce_pieces, site_batches
from gpuens.backends.base import Floats, Integers
from gpuens.data.calendar import issue_dates
from gpuens.data.normals import EXCEEDANCE_PERCENT
from gpuens.data.units import VOLUME
from gpuens.errors import InputError
from gpuens.exports.spreadsheets import WORKBOOK_ROWS, write_csv, write_workbook
from gpuens.verification.distributions import RODEO_LEVELS, quantiles_of

Place = tuple[Integers, Integers, Integers]


def _quantile_batches(
    archive: xr.Dataset, levels: Floats
) -> Iterator[tuple[xr.Dataset, Place, Floats]]:
    """Sites, the (site, issue, year) of their forecasts in order of date, and (row, level)."""
    for sites in site_batches(archive):
        batch = archive.isel(site=sites)
        quantiles = reduce_pieces(
            batch[["volume"]], partial(quantiles_of, levels=levels)
        ).to_numpy()
        site, year, issue = np.nonzero(~np.isnan(quantiles[..., 0].swapaxes(1, 2)))
        yield batch, (site, issue, year), quantiles[site, issue, year]


def write_rodeo(archive: xr.Dataset, path: Path) -> None:
    def tables() -> Iterator[pd.DataFrame]:
        to_kaf = VOLUME.get(archive["volume"].attrs["units"], 1.0)
        for batch, (site, issue, year), quantiles in _quantile_batches(archive, RODEO_LEVELS):
            volumes = zip(RODEO_LEVELS, to_kaf * quantiles.T, strict=True)
            yield pd.DataFrame(
                {
                    "site_id": batch["site"].to_numpy()[site],
                    "issue_date": issue_dates(batch)[issue, year].astype(str),
                    **{f"volume_{100 * level:.0f}": values for level, values in volumes},
                }
            )

    write_csv(tables(), path)


def _exceedance_tables(archive: xr.Dataset) -> Iterator[pd.DataFrame]:
    levels = 1 - EXCEEDANCE_PERCENT / 100
    for batch, (site, issue, year), quantiles in _quantile_batches(archive, levels):
        volumes = dict(zip(EXCEEDANCE_PERCENT, quantiles.T, strict=True))
        normal = batch["normal"].to_numpy()[site]
        yield pd.DataFrame(
            {
                "site_id": batch["site"].to_numpy()[site],
                "name": batch.get("site_name", batch["site"]).to_numpy()[site],
                "issue_date": issue_dates(batch)[issue, year].tolist(),
                "year": batch["year"].to_numpy()[year],
                "units": batch["volume"].attrs["units"],
                **{f"exceedance_{percent}": values for percent, values in volumes.items()},
                "normal": normal,
                "percent_of_normal": 100 * volumes[50] / np.where(normal > 0, normal, np.nan),
                "observed": batch["observed"].to_numpy()[site, year],
            }
        )


def write_exceedance(archive: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() != ".xlsx":
        write_csv(_exceedance_tables(archive), path)
        return
    if (rows := archive["status"].size) >= WORKBOOK_ROWS:
        raise InputError(
            f"{rows:,} forecasts are more than a sheet's {WORKBOOK_ROWS - 1:,} rows. Choose fewer "
            "sites, years or issue dates, or write CSV."
        )
    notes = [
        archive.attrs["title"],
        archive.attrs["convention"],
        f"The normal is the median of {archive['normal'].attrs['period']}, or of all earlier years "
        "where that period has few. The percent of normal is that of the 50% volume.",
    ]
    write_workbook({"Forecasts": _exceedance_tables(archive)}, path, notes)
