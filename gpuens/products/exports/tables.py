"""Tables with a row for each member (Parquet) or for each forecast (Rodeo, exceedance)."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from gpuens.archive.read import pieces, reduce_pieces, sampling_attributes, site_batches
from gpuens.backends.base import Floats, Integers
from gpuens.data.calendar import issue_dates
from gpuens.data.normals import EXCEEDANCE_PERCENT
from gpuens.data.quality.outages import stored_outages
from gpuens.data.units import VOLUME
from gpuens.errors import InputError
from gpuens.products.data_notes import as_of_note, notes_by_site
from gpuens.products.exports.spreadsheets import write_csv
from gpuens.products.exports.workbooks import WORKBOOK_ROWS, write_workbook
from gpuens.products.sites import site_names
from gpuens.verification.distributions import RODEO_LEVELS, quantiles_of

VARIABLE = "seasonal_volume"
# Parquet's default, a dictionary of the values, takes more room than these columns do without one.
PARQUET_ENCODINGS = {"member": "PLAIN", "volume": "PLAIN"}

Indices = tuple[Integers, Integers, Integers]  # of each row's site, issue date and year


def forecasts_in_pieces(
    archive: xr.Dataset,
) -> Iterator[tuple[xr.Dataset, tuple[np.ndarray, ...], np.ndarray]]:
    """Read an archive piece by piece, leaving out the forecasts that are missing.

    Yields each piece, its forecasts' indices along (site, issue, year[, repeat]), and their
    members on (forecast, member).
    """
    for _, _, piece in pieces(archive[["volume"]]):
        volume = piece["volume"].to_numpy()
        indices = np.nonzero(~np.isnan(volume[..., 0]))
        yield piece, indices, volume[indices]


def write_parquet(archive: xr.Dataset, path: Path) -> None:
    """Write a row for each member."""
    attributes = {name: archive.attrs[name] for name in ("title", "convention")}
    attributes |= {
        name: str(value) for name, value in sampling_attributes(archive["volume"]).items()
    }

    def tables() -> Iterator[pa.Table]:
        for piece, indices, members in forecasts_in_pieces(archive):
            site, issue, year, *repeat = (index.repeat(members.shape[1]) for index in indices)
            sites, units = piece["site"].to_numpy().tolist(), [piece["volume"].attrs["units"]]
            columns = {
                "site_id": pa.DictionaryArray.from_arrays(site.astype(np.int32), sites),
                "issue_date": issue_dates(piece)[issue, year],
                "year": piece["year"].to_numpy()[year],
                **({"repeat": piece["repeat"].to_numpy()[repeat[0]]} if repeat else {}),
                "member": np.tile(piece["member"].to_numpy(), len(members)),
                "volume": members.ravel(),
                "units": pa.DictionaryArray.from_arrays(np.zeros(members.size, np.int32), units),
            }
            yield pa.table(columns, metadata=attributes)

    remaining = tables()
    first = next(remaining)
    with pq.ParquetWriter(
        path,
        first.schema,
        compression="zstd",
        use_dictionary=[name for name in first.column_names if name not in PARQUET_ENCODINGS],
        column_encoding=PARQUET_ENCODINGS,
    ) as writer:
        writer.write_table(first)
        for table in remaining:
            writer.write_table(table)


def _quantile_batches(
    archive: xr.Dataset, levels: Floats
) -> Iterator[tuple[xr.Dataset, Indices, Floats]]:
    """Yield batches of sites, their forecasts' indices by date, and quantiles (row, level)."""
    for sites in site_batches(archive):
        batch = archive.isel(site=sites)
        quantiles = reduce_pieces(
            batch[["volume"]], partial(quantiles_of, levels=levels)
        ).to_numpy()
        site, year, issue = np.nonzero(~np.isnan(quantiles[..., 0].swapaxes(1, 2)))
        yield batch, (site, issue, year), quantiles[site, issue, year]


def write_rodeo(archive: xr.Dataset, path: Path) -> None:
    """Write the three quantiles of the Water Supply Forecast Rodeo, in kaf."""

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
    """Yield tables of exceedance volumes, with the 50% volume as a percent of normal."""
    levels = 1 - EXCEEDANCE_PERCENT / 100
    notes = (
        notes_by_site(archive, int(archive["year"][-1])) if stored_outages(archive.attrs) else None
    )
    for batch, (site, issue, year), quantiles in _quantile_batches(archive, levels):
        volumes = dict(zip(EXCEEDANCE_PERCENT, quantiles.T, strict=True))
        normal = batch["normal"].to_numpy()[site]
        table = pd.DataFrame(
            {
                "site_id": batch["site"].to_numpy()[site],
                "name": site_names(batch)[site],
                "issue_date": issue_dates(batch)[issue, year].tolist(),
                "year": batch["year"].to_numpy()[year],
                "units": batch["volume"].attrs["units"],
                **{f"exceedance_{percent}": values for percent, values in volumes.items()},
                "normal": normal,
                "percent_of_normal": 100 * volumes[50] / np.where(normal > 0, normal, np.nan),
                "observed": batch["observed"].to_numpy()[site, year],
                "normal_period": batch["normal_period"].to_numpy()[site],
            }
        )
        if notes is not None:
            rows = zip(table["site_id"], table["issue_date"].astype(str), strict=True)
            table["outages"] = [notes[name].on(date).outage_text() for name, date in rows]
        yield table


def write_exceedance(archive: xr.Dataset, path: Path) -> None:
    """Write exceedance volumes as a workbook if the path ends in .xlsx, or else as CSV."""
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
        "The normal is the median of the years under normal_period. The percent of normal is that "
        "of the 50% volume.",
        *as_of_note(archive),
    ]
    write_workbook({"Forecasts": _exceedance_tables(archive)}, path, notes)
