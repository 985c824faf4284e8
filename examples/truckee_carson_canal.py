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
FISH_NEED, IRRIGATION_NEED, CANAL_CAPACITY = 60.5, 296.0, 164.0


def needs_met(flows: xr.DataArray, mean_total: xr.DataArray) -> xr.Dataset:
    """Operate the canal, and say whether the fish and the farms below Lahontan get their water."""
    truckee, carson = (flows.sel(site=river, drop=True) for river in (TRUCKEE, CARSON))
    target = np.maximum(2 / 3 * (truckee + carson), mean_total / 3)
    diversion = np.minimum(target - carson, truckee - FISH_NEED).clip(0, CANAL_CAPACITY)
    # The canal often leaves the fish exactly their share, which rounding must not take away.
    met = {
        "fish": truckee - diversion >= FISH_NEED - 1e-3,
        "irrigation": carson + diversion >= IRRIGATION_NEED,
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
        archive = gpuens.hindcast({"data": files})  # member k is one scenario at both rivers
    past = archive["record"].where(archive["in_training"])
    mean_total = past.sum("site", skipna=False).mean("record_year")
    observed = needs_met(archive["observed"], mean_total)
    probabilities = {
        "hindcast": needs_met(archive["volume"], mean_total).mean("member"),
        "climatology": needs_met(past, mean_total).mean("record_year"),
        "perfect": observed,
    }
    print("Share of years met:", observed.mean().to_pandas().round(2).to_dict())
    print("Brier score of the probability of meeting each need, by issue date")
    scores = {
        name: ((probability - observed) ** 2).mean("year").to_pandas()
        for name, probability in probabilities.items()
    }
    print(pd.concat(scores, axis=1).round(3))
    print("Probability of meeting the irrigation need, from 1 April, in the last ten years")
    last = {
        name: probability["irrigation"].sel(issue="04-01").to_pandas()[-10:]
        for name, probability in probabilities.items()
    }
    print(pd.DataFrame(last).round(2))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
