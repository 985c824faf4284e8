"""CSV of members and of observations for the Water Resources Evaluation Service (WRES)."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from gpuens.data.calendar import issue_dates, season_bounds
from gpuens.data.units import ALL_UNITS
from gpuens.products.exports.spreadsheets import csv_cells, write_csv
from gpuens.products.exports.tables import VARIABLE, forecasts_in_pieces

HEADER = (
    "start_date,value_date,variable_name,location,measurement_unit,value,"
    "ensemble_name,qualifier_id,ensemblemember_id\n"
)
# The unit to write in place of each that WRES lacks, and the factor. It knows our others by name.
CONVERSIONS = {
    "af": ("ac-ft", 1.0),
    "kaf": ("ac-ft", 1e3),
    "maf": ("ac-ft", 1e6),
    "hm3": ("m3", 1e6),
}


def describe_wres_unit(unit: str) -> str:
    """Say what unit the file is in, and what WRES needs if that is none that gpuens knows."""
    if unit in CONVERSIONS:
        return f"They are in {_wres_unit(unit)[0]}, since WRES does not know {unit}."
    if unit in ALL_UNITS:
        return f"They are in {unit}."
    return (
        f"Their unit is written as '{unit}'. Unless that is a UCUM code, give its code under "
        "unit_aliases in WRES's declaration, such as 1000.[acr_us].[ft_i] for kaf."
    )


def _wres_unit(unit: str) -> tuple[str, float]:
    return CONVERSIONS.get(unit, (unit, 1.0))


def _instants(dates: np.ndarray) -> np.ndarray:
    """Format dates as midnight UTC, in ISO 8601."""
    return np.strings.add(dates.astype(str), "T00:00:00Z")


def write_wres(archive: xr.Dataset, path: Path) -> None:
    """Write a row for each member, valid on the day after its season ends."""
    method = csv_cells("gpuens", archive.attrs["method"])
    units, factor = _wres_unit(archive["volume"].attrs["units"])
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(HEADER)
        for piece, (site, issue, year), members in forecasts_in_pieces(archive):
            issued = _instants(issue_dates(piece)[issue, year])
            valid = _instants(season_bounds(piece)[site, year, 1])
            site_cells = [
                csv_cells(VARIABLE, name, units) for name in piece["site"].values.tolist()
            ]
            for row, volumes in enumerate(members):
                start = f"{issued[row]},{valid[row]},{site_cells[site[row]]}"
                file.writelines(
                    f"{start},{factor * volume:.9g},{method},{member}\n"
                    for member, volume in enumerate(volumes.tolist())
                )


def write_wres_observed(archive: xr.Dataset, path: Path) -> None:
    """Write a row for each observed volume, dated as `write_wres` dates its forecasts."""
    observed = archive["observed"].to_numpy()
    site, year = np.nonzero(~np.isnan(observed))
    units, factor = _wres_unit(archive["observed"].attrs["units"])
    columns = {
        "value_date": _instants(season_bounds(archive)[site, year, 1]),
        "variable_name": VARIABLE,
        "location": archive["site"].to_numpy()[site],
        "measurement_unit": units,
        "value": factor * observed[site, year].astype(np.float64),
    }
    write_csv([pd.DataFrame(columns)], path)
