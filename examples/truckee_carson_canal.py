"""Grantz's (2003) seasonal model of the Truckee Canal, on hindcasts of the Truckee and the Carson.

    python examples/truckee_carson_canal.py DATA

DATA holds the real records. Volumes are April to July, in kaf.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import gpuens

TRUCKEE, CARSON = "10346000:CA:USGS", "10312000:NV:USGS"
FISH, IRRIGATION, CANAL = 60.5, 296.0, 164.0


def outcomes(flows: xr.DataArray, usual_total: xr.DataArray) -> xr.Dataset:
    """Whether the fish, and the farms below Lahontan, get their water."""
    truckee, carson = (flows.sel(site=river, drop=True) for river in (TRUCKEE, CARSON))
    target = np.maximum(2 / 3 * (truckee + carson), usual_total / 3)
    diversion = np.minimum(target - carson, truckee - FISH).clip(0, CANAL)
    # The canal often leaves the fish exactly their share, which rounding must not take away.
    met = {
        "fish": truckee - diversion >= FISH - 1e-3,
        "irrigation": carson + diversion >= IRRIGATION,
    }
    return xr.Dataset(met).where((truckee + carson).notnull())


def main(data: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        sites = pd.read_csv(data / "westwide/sites.csv")
        sites[sites["site_id"].isin([TRUCKEE, CARSON])].to_csv(Path(scratch, "sites.csv"))
        files = {
            "sites": Path(scratch, "sites.csv"),
            "seasonal": data / "westwide/seasonal_volume.csv",
            "stations": data / "snow/stations.csv",
            "station_daily": data / "snow/daily.parquet",
        }
        archive = gpuens.schaake_shuffle(gpuens.hindcast({"data": files}))
    past = archive["record"].where(archive["in_training"])
    usual = past.sum("site", skipna=False).mean("record_year")
    happened = outcomes(archive["observed"], usual)
    chances = {
        "hindcast": outcomes(archive["volume"], usual).mean("member"),
        "climatology": outcomes(past, usual).mean("record_year"),
        "perfect": happened,
    }
    print("Share of years met:", happened.mean().to_pandas().round(2).to_dict())
    print("Brier score of the chance of meeting each need, by issue date")
    scores = {
        name: ((chance - happened) ** 2).mean("year").to_pandas()
        for name, chance in chances.items()
    }
    print(pd.concat(scores, axis=1).round(3))
    print("Chance of meeting the irrigation need, from 1 April, in the last ten years")
    last = {
        name: c["irrigation"].sel(issue="04-01").to_pandas()[-10:] for name, c in chances.items()
    }
    print(pd.DataFrame(last).round(2))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
