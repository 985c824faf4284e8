"""The median RPSS of April-to-July volumes in an archive of traces, as Bracken (2011) reports it.

python season_skill.py traces.zarr
"""

import sys

import xarray as xr

import gpuens

SEASON = [4, 5, 6, 7]
LEES_FERRY = "09380000"

traces = xr.open_zarr(sys.argv[1])
record = traces["record"].sel(month_of_year=SEASON).sum("month_of_year", skipna=False)
members = traces["volume"].sel(month=[f"Y1-{month:02}" for month in SEASON]).sum("month")
seasons = xr.Dataset(
    {
        "volume": members.assign_attrs(units="kaf"),
        "record": record.assign_attrs(units="kaf"),
        "observed": record.rename(record_year="year").sel(year=traces["year"]),
        "in_training": traces["in_training"].expand_dims(site=traces.site, issue=traces.issue),
    }
)
scores = gpuens.verify(seasons.load(), by=["site", "issue"])
print(scores["rpss_median"].to_pandas().round(2))
print("The 80% band's coverage at Lees Ferry:", scores["coverage"].sel(site=LEES_FERRY).values)
