import io
import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

import gpuens
from benchmarks.processes import TOKEN, manifests, stored_files, wait_for
from gpuens.archive.metadata import update_attributes
from gpuens.archive.store import open_store
from gpuens.products.demo.synthetic import write_synthetic
from tests.basins import AMERICAN_FORK_JOB, assert_same_bits, with_region, with_series
from tests.service.helpers import DEMO, finished, refusal, submitted, uploaded

pytestmark = pytest.mark.slow


def test_what_it_serves_is_what_the_package_computes(processes, basin):
    processes.service()
    client, expected = processes.client(), basin.run()
    request = {"job": uploaded(client, basin)}
    routes = [submitted(client, request | more) for more in ({}, {"method": "climatology"})]
    assert "no finished archive" in refusal(client.get(f"{routes[1]}/scores"))
    job, other = (finished(client, route) for route in routes)
    route = routes[0]
    assert client.post("/api/jobs", json=request).json()["id"] == job["id"]

    headers = {"Authorization": f"Bearer {TOKEN}"}
    served = xr.open_zarr(processes.url + job["archive"], storage_options={"headers": headers})
    assert_same_bits(served.volume.sel(site="beta"), expected.volume.sel(site="beta"))
    assert client.put(f"{job['archive']}/zarr.json", content="{}").status_code == 405

    scores = client.get(f"{route}/scores", params={"by": "site,year"}).json()
    assert scores["by_site"]["beta"]["crps"] == pytest.approx(
        gpuens.verify(expected, by="site").crps.sel(site="beta")
    )
    compared = client.get("/api/comparisons", params={"job": [other["id"], job["id"]]}).json()
    assert compared["best"] == job["id"]

    rows, offset = [], 0
    while offset is not None:
        page = client.get(f"{route}/members", params={"limit": 37, "offset": offset}).json()
        rows, offset = rows + page["items"], page["next_offset"]
    assert_same_bits([row["members"] for row in rows], expected.volume.values.reshape(-1, 40))
    chosen = {"site": "gamma", "issue": "05-08", "year": 2011}
    asked = {"site": "gamma", "issues": "05-08", "years": 2011}
    (row,) = client.get(f"{route}/quantiles", params=asked | {"levels": 0.9}).json()["items"]
    assert row == chosen | {
        "quantiles": pytest.approx([np.quantile(expected.volume.sel(chosen), 0.9, method="hazen")])
    }
    assert "Did you mean 'gamma'" in refusal(client.get(f"{route}/quantiles?site=gama"))
    assert "Did you mean 'years'" in refusal(client.get(f"{route}/quantiles?year=2011"))
    assert refusal(client.get(f"{route}/scores?years=1900")).startswith(f"422 Job {job['id']} has")
    assert client.get(f"{route}/members?years=2001-2003,2010").json()["total"] == 3 * 2 * 4

    table = client.get(f"{route}/exports/q.csv", params=asked | {"format": "rodeo"})
    assert pd.read_csv(io.BytesIO(table.content)).volume_90.tolist() == pytest.approx(
        row["quantiles"], 1e-5
    )
    assert refusal(client.get(f"{route}/exports/q.csv")).startswith(
        "422 q.csv: say which format, with 'format'"
    )
    assert "Finished." in client.get(f"{route}/log").json()["text"]
    assert client.delete(route).status_code == 204
    assert client.get(f"{job['archive']}/zarr.json").status_code == 404


def test_killed_or_cancelled_it_loses_no_job_and_ends_with_the_same_archive(processes, tmp_path):
    job = write_synthetic(tmp_path / "root" / "data" / "made", 80, 30, 20)
    options = "--workers", 1
    service, client = processes.service(*options), processes.client()
    request = {"job": "made/job.toml", "method": "multimodel", "members": 4000}
    route, waiting = submitted(client, request), submitted(client, DEMO)
    archive = tmp_path / "root" / route.removeprefix("/api/") / "archive.zarr"

    wait_for(lambda: manifests(archive))
    family = psutil.Process(service.pid).children(recursive=True)
    listening = [c for p in family for c in p.net_connections() if c.status == psutil.CONN_LISTEN]
    assert not listening
    assert not [process for process in family if "GPUENS_TOKEN" in process.environ()]
    os.kill(service.pid, signal.SIGKILL)
    wait_for(lambda: not any(map(is_alive, family)))
    done = manifests(archive)
    assert gpuens.status(archive).attrs["state"] == "stopped"

    processes.service(*options)
    client = processes.client()
    wait_for(lambda: len(manifests(archive)) > len(done))
    assert client.post(f"{route}/cancel").json()["state"] == "cancelled"
    finished(client, waiting)
    assert gpuens.status(archive).attrs["state"] == "stopped"
    assert client.post(f"{route}/resume").json()["state"] == "queued"
    finished(client, route)
    assert done.items() <= manifests(archive).items()
    gpuens.hindcast(job, tmp_path / "calm.zarr", method="multimodel", members=4000)
    assert stored_files(archive) == stored_files(tmp_path / "calm.zarr")


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_the_command_line_sends_a_jobs_files_and_follows_it(processes, run, monkeypatch):
    processes.scheduler()
    processes.worker()
    processes.service("--scheduler", processes.address)
    command = "submit", AMERICAN_FORK_JOB, "--url", processes.url, "--members", 50
    monkeypatch.setenv("GPUENS_TOKEN", "wrong")
    assert run(*command)[0] == 2
    monkeypatch.setenv("GPUENS_TOKEN", TOKEN)
    status, printed, logged = run(*command, "--kind", "forecast", "--year", 1986)
    assert status == 0, logged
    assert "Water year 1986" in printed
    again = json.loads(run(*command, "--kind", "forecast", "--year", 1986, "--json")[1])
    assert f"Job {again['id']}: finished." in printed
    status, _, logged = run(*command, "--kind", "forecast", "--year", 1999)
    assert status == 1
    assert "american_fork.csv: the data for water year 1999 do not reach" in logged


def test_submit_carries_a_region_and_series_however_their_files_are_named(
    processes, basin, tmp_path
):
    with_series(with_region(basin))
    expected, folder = basin.run(settings={"seed": 0}), basin.folder
    (parts := tmp_path / "elsewhere").mkdir()
    for site, rows in basin.region["daily_flow"].groupby("site_id"):
        rows.to_parquet(parts / f"flow_{site}.parquet")
    for number, rows in enumerate((basin.region["sites"][:2], basin.region["sites"][2:])):
        rows.to_csv(parts / f"sites_{number}.csv", index=False)
    basin.series["soil"].to_csv(parts / "soil.csv", index=False, date_format="%d/%m/%Y")
    (parts / "private.csv").write_text("not named by the job")
    data = "\n".join(f"{role} = '{path.name}'" for role, path in basin.job()["data"].items())
    (job := folder / "job.toml").write_text(f"""
        [data]
        {data}
        [region]
        sites = ["{parts}/sites_0.csv", "../elsewhere/sites_1.csv"]
        seasonal = "region_seasonal.csv"
        daily_flow = "{parts}/flow_*.parquet"
        [series]
        soil = {{ file = "{parts}/soil.csv::dates=dmy", lag_days = 1 }}
        outlook = {{ file = ["series_out*.csv"], lag_days = 1 }}
        [hindcast]
        issues = ["02-01", "05-08"]
        method = "zscore"
    """)
    processes.service("--workers", 1)
    record = gpuens.submit(job, processes.url, token=TOKEN, method="blend", members=40)
    assert (record["state"], record["error"]) == ("finished", None)
    served = gpuens.open_archive(tmp_path / "root" / "jobs" / record["id"] / "archive.zarr")
    assert_same_bits(served.volume, expected.volume)
    assert not list((tmp_path / "root").rglob("private.csv"))


def test_a_job_that_another_version_began_starts_again(processes, tmp_path, open_idle):
    route = submitted(open_idle(), DEMO | {"kind": "forecast", "year": 1986})
    root = shutil.copytree(tmp_path / "root", tmp_path / "upgraded")
    archive = root / route.removeprefix("/api/") / "archive.zarr"
    shutil.unpack_archive(Path(__file__).parents[1] / "released/hindcast_1.zip", archive)
    update_attributes(open_store(archive), complete=False)
    processes.service("--root", root, "--workers", 1)
    finished(client := processes.client(), route)
    assert "Starting again, since gpuens 0.1.0" in client.get(f"{route}/log").json()["text"]
    assert gpuens.open_archive(archive).attrs["gpuens_version"] == gpuens.__version__
