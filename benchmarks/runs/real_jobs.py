"""Two published methods on the real records: `multimodel` against R, and daily `zscore`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import gpuens
from benchmarks.common.figures import Figure
from benchmarks.common.jobs import real_files, real_job
from benchmarks.common.measuring import best_seconds, one_core, run_hindcast, run_r
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.predictors.issue_dates import inputs_as_of_issues

R_SCRIPT = Path(__file__).with_name("multimodel.R")
R_SITES = 4
DAILY_STATIONS = 59


def _multimodel_against_r(scratch: Path) -> Iterator[Figure]:
    """Time `multimodel` on all westwide sites, and the R script on a few with whole records."""
    job, output = real_job("westwide"), scratch / "multimodel.zarr"
    options = "--method", "multimodel", "--backend", "cpu"
    ours = min(run_hindcast(job, output, *options).seconds for _ in range(2))
    archive = xr.open_zarr(output, chunks=None)

    spec = load_job(job, hindcast={"method": "multimodel"})  # which decides the stations
    inputs = inputs_as_of_issues(read_records(spec), spec)
    complete = np.flatnonzero(
        (archive["training_size"] == 37).all(["issue", "year"])
        & (archive["status"] == 0).all(["issue", "year"])
    )
    sites = complete[np.linspace(0, len(complete) - 1, R_SITES).astype(int)]
    links = inputs.site_station[sites]
    readings = np.where(links[..., None, None, None] >= 0, inputs.readings[links], np.nan)
    rows = xr.Dataset(
        {
            "reading": (("site", "slot", "issue", "element", "year"), readings),
            "prior": (("site", "slot"), np.where(links >= 0, inputs.station_prior[sites], np.nan)),
            "outcome": (("site", "year"), inputs.outcome[sites]),
        }
    )
    rows.to_dataframe().dropna(subset="prior").to_csv(scratch / "rows.csv")
    seconds, *points = run_r(R_SCRIPT, scratch / "rows.csv")
    # Sites that fall back to climatology cost R nothing here.
    scaled = seconds / len(points) * int((archive["status"] == 0).sum())
    # R has no soft floor, which lifts what is below half of the driest year.
    ours_there = archive["point"][sites].to_numpy()
    is_clear = ours_there > 0.5 * np.nanmin(inputs.outcome[sites], axis=1)[:, None, None]
    agree = np.isclose(points, ours_there.ravel(), rtol=1e-4)[is_clear.ravel()]
    yield Figure("westwide multimodel, one core", ours, "s")
    yield Figure("westwide multimodel, against R", scaled / ours, "×", at_least=150)
    yield Figure("points above the soft floor, equal to R's to 0.01%", 100 * agree.mean(), "%")


def _daily_zscore(scratch: Path) -> Iterator[Figure]:
    """Time every day's equation for one basin, whose season is lengthened to keep all days open."""
    files = real_files("rodeo")
    links = [line for line in files["site_stations"].read_text().splitlines() if "missouri" in line]
    (scratch / "sites.csv").write_text("site_id\nmissouri_r_at_toston\n")
    (scratch / "links.csv").write_text(
        "\n".join(["site,station,in_basin", *links[:DAILY_STATIONS]])
    )
    data = {role: files[role] for role in ("seasonal", "station_daily")}
    data |= {"sites": scratch / "sites.csv", "site_stations": scratch / "links.csv"}
    settings = {
        "method": "zscore",
        "issues": "daily",
        "season": [4, 9],
        "train_years": [1983, 2023],
    }
    for name, years in (("one calibration", [2023, 2023]), ("41 folds", [1983, 2023])):
        job = {"data": data, "hindcast": settings | {"years": years}}
        seconds = best_seconds(partial(gpuens.hindcast, job, backend="cpu"), 2)
        yield Figure(f"zscore, 365 days, 59 stations, {name}, with reading", seconds, "s")


def measure(scratch: Path) -> Iterator[Figure]:
    with one_core():
        yield from _multimodel_against_r(scratch)
        yield from _daily_zscore(scratch)
