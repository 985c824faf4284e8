"""A row for each member: Parquet, and the CSV of the NWS's Water Resources Evaluation Service."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from gpuens.archive.read import pieces
from gpuens.data.calendar import issue_dates, season_bounds
from gpuens.exports.spreadsheets import csv_cells, write_csv

VARIABLE = "seasonal_volume"
WRES_HEADER = (
    "start_date,value_date,variable_name,location,measurement_unit,value,"
    "ensemble_name,qualifier_id,ensemblemember_id\n"
)


def made_forecasts(
    archive: xr.Dataset,
) -> Iterator[tuple[xr.Dataset, tuple[np.ndarray, ...], np.ndarray]]:
    """Pieces, with the (site, issue, year[, repeat]) and the members of their forecasts."""
    for _, _, piece in pieces(archive[["volume"]]):
        volume = piece["volume"].to_numpy()
        place = np.nonzero(~np.isnan(volume[..., 0]))
        yield piece, place, volume[place]


def write_parquet(archive: xr.Dataset, path: Path) -> None:
    def tables() -> Iterator[pa.Table]:
        for piece, place, members in made_forecasts(archive):
            site, issue, year, *repeat = (index.repeat(members.shape[1]) for index in place)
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
            yield pa.table(columns, metadata={k: archive.attrs[k] for k in ("title", "convention")})

    remaining = tables()
    first = next(remaining)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in remaining:
            writer.write_table(table)


def _instants(dates: np.ndarray) -> np.ndarray:
    return np.strings.add(dates.astype(str), "T00:00:00Z")


def write_wres(archive: xr.Dataset, path: Path) -> None:
    method = csv_cells("gpuens", archive.attrs["method"])
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(WRES_HEADER)
        for piece, (site, issue, year), members in made_forecasts(archive):
            issued = _instants(issue_dates(piece)[issue, year])
            valid = _instants(season_bounds(piece)[site, year, 1])
            units = piece["volume"].attrs["units"]
            places = [csv_cells(VARIABLE, name, units) for name in piece["site"].values.tolist()]
            for row, volumes in enumerate(members):
                start = f"{issued[row]},{valid[row]},{places[site[row]]}"
                file.writelines(
                    f"{start},{volume:.9g},{method},{member}\n"
                    for member, volume in enumerate(volumes.tolist())
                )


def write_wres_observed(archive: xr.Dataset, path: Path) -> None:
    observed = archive["observed"].to_numpy()
    site, year = np.nonzero(~np.isnan(observed))
    columns = {
        "value_date": _instants(season_bounds(archive)[site, year, 1]),
        "variable_name": VARIABLE,
        "location": archive["site"].to_numpy()[site],
        "measurement_unit": archive["observed"].attrs["units"],
        "value": observed[site, year],
    }
    write_csv([pd.DataFrame(columns)], path)
