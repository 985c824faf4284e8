"""What the Pacific's winter temperatures add to hindcasts of the Truckee and the Carson.

    python examples/truckee_carson_sst.py DATA

DATA holds the real records. The SST grid has one November-to-March mean a year, until 2012, so
before 1 April only the previous winter's is known.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

import gpuens

RIVERS = ["10346000:CA:USGS", "10312000:NV:USGS"]
GRANTZ_BOX = [175, 185, 42, 47.5]  # to 47.5°N, so that it holds two rows of this grid's cells

data = Path(sys.argv[1])
sst = data / "climate" / "sst_ndjfm_anom.nc"
choices = {
    "no SST": {},
    "Grantz's box": {"sst": {"file": sst, "box": GRANTZ_BOX}},
    "a box picked in each fold": {"sst": {"file": sst, "search": True}},
}
snow = {"stations": data / "snow/stations.csv", "station_daily": data / "snow/daily.parquet"}
skill = {}
with tempfile.TemporaryDirectory() as scratch:
    sites = pd.read_csv(data / "westwide/sites.csv").query("site_id in @RIVERS")
    sites.to_csv(Path(scratch, "sites.csv"), index=False)
    flows = {"sites": Path(scratch, "sites.csv"), "seasonal": data / "westwide/seasonal_volume.csv"}
    for base, files in {"alone": flows, "with snow": flows | snow}.items():
        for name, climate in choices.items():
            settings = {"issues": ["11-01", "02-01", "04-01"], "train_years": [1986, 2012]}
            job = {
                "data": files,
                "hindcast": settings | {"years": [1986, 2012]},
                "climate": climate,
            }
            skill[base, name] = gpuens.verify(gpuens.hindcast(job))["crpss"].to_series()
print("CRPSS against climatology, by issue date")
print(pd.DataFrame(skill).T.round(3))
