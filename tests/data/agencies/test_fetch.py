import json
import shutil
import sqlite3
from collections import Counter
from contextlib import closing
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuens
from benchmarks.processes import Processes, wait_for
from gpuens.data.agencies import web
from gpuens.data.agencies.noaa import INDICES
from gpuens.data.agencies.places import _may_use_cdec
from gpuens.data.distances import distances_km
from gpuens.data.job import load_job
from gpuens.errors import RunError
from tests.basins import assert_same_bits
from tests.data.agencies.servers import official_forecast
from tests.service.helpers import finished

LAST_OCTOBER = f"{date.today().year + (date.today().month >= 10) - 2}-10-01"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.slow
def test_two_commands_lead_from_a_gauge_number_to_scores(agencies, run):
    status, out, _ = run("fetch", "animas", "--site", "09361500")
    assert status == 0
    status, out, _ = run(*out.rpartition("Next: gpuens ")[2].split())
    assert status == 0
    assert "1 site, 4 issue dates, 15 years" in out
    assert "quantile loss" in out


@pytest.mark.slow
def test_a_hindcast_equals_one_from_the_files_despite_transient_faults(agencies, basin, tmp_path):
    faults = [
        (500, {}, "oops"),
        (200, {}, "<html>Down for maintenance</html>"),
        (200, {"Content-Length": 999}, "[{"),
    ]
    seen = Counter()

    def fault(path, query):
        seen[key := path + json.dumps(query)] += 1
        if "ogcapi" in path:
            return (503, {}, "busy") if len(seen) % 50 == 0 and seen[key] == 1 else None
        return faults[seen[key] - 1] if seen[key] <= len(faults) else None

    agencies.fault = fault
    fetched = gpuens.fetch(tmp_path / "data", states=["co", "UT"])
    assert 1 < agencies.most_busy <= web.REQUESTS_AT_ONCE
    basin.settings = {}
    job = basin.job()
    job["region"] = {role: job["data"][role] for role in ("sites", "monthly", "daily_flow")}
    archive = gpuens.hindcast(fetched.job)
    assert_same_bits(archive.volume, gpuens.hindcast(job).volume)
    assert (archive.predictor_weight.sel(predictor=["region_flow", "gauged_october"]) > 0).any()
    assert (tmp_path / "data/sites.csv").read_text().count(",'=made up,") == 3


@pytest.mark.slow
def test_real_records_through_every_service_give_the_files_hindcast(serve, real_data, tmp_path):
    ids = ["09361500:CO:USGS", "10312000:NV:USGS"]
    sites = pd.concat(
        [
            pd.read_csv(real_data / "rodeo/sites.csv").assign(site_id=lambda table: table.nrcs_id),
            pd.read_csv(real_data / "westwide/sites.csv"),
        ]
    ).query("site_id in @ids")[["site_id", "name", "latitude", "longitude"]]
    as_triplet = {"site_id": {"animas_r_at_durango": ids[0]}}
    monthly = pd.concat(
        [pd.read_csv(real_data / f"{name}/monthly_volume.csv") for name in ("rodeo", "westwide")]
    )
    snow = pd.read_parquet(
        real_data / "snow/daily.parquet", filters=[("date", ">=", date(2009, 10, 1))]
    )
    flow = pd.read_parquet(real_data / "rodeo/daily_gauged_flow.parquet").astype({"site_id": str})
    stations = pd.read_csv(real_data / "snow/stations.csv")
    km = distances_km(
        *(table[["latitude", "longitude"]].to_numpy().T for table in (sites, stations))
    )
    tables = {
        "sites": sites,
        "monthly": monthly.replace(as_triplet).query(
            "site_id in @ids and year * 100 + month >= 200910"
        ),
        "stations": stations[km.min(axis=0) < 110],  # all of them would take minutes to serve
        "station_daily": snow.astype({"date": "datetime64[ms]"}),
        "daily_flow": flow.replace(as_triplet)
        .astype({"date": "datetime64[ms]"})
        .query("site_id in @ids"),
    }
    names = {name: name.replace("nino", "nino_regions_sst") for name in INDICES}
    indices = {
        name: (real_data / f"climate/{file}.txt").read_text() for name, file in names.items()
    }
    gauged = tables["daily_flow"].assign(site_id="09361500")
    serve(tables | {"daily_flow": gauged}, indices)
    fetched = gpuens.fetch(tmp_path / "data", sites=["09361500", ids[1]], since=2010, season=(4, 6))
    assert set(pd.read_csv(tmp_path / "data/stations.csv").network) == {"SNOTEL", "CDEC"}
    for role, table in tables.items():
        table.to_parquet(tmp_path / role)
    job = {"data": {role: tmp_path / role for role in tables}, "hindcast": {"season": [4, 6]}}
    job["region"] = {role: tmp_path / role for role in ("sites", "monthly", "daily_flow")}
    assert_same_bits(gpuens.hindcast(fetched.job).volume, gpuens.hindcast(job).volume)


@pytest.mark.slow
def test_an_update_asks_only_for_recent_days_and_takes_in_revisions(agencies, tmp_path, caplog):
    days = pd.date_range(LAST_OCTOBER, periods=3)
    old = agencies.tables["station_daily"]
    recent = [
        pd.DataFrame({"station_id": station, "date": days, "swe_in": 1.0, "precip_accum_in": 2.0})
        for station in ("1:UT:SNTL", "2:UT:SNTL")
    ]
    agencies.tables["station_daily"] = pd.concat([old, *recent])
    gpuens.fetch(folder := tmp_path / "data", sites="09361500")
    before = pd.read_parquet(folder / "station_daily.parquet")
    (folder / "job.toml").write_text(edited := (folder / "job.toml").read_text() + "members = 5\n")

    agencies.tables["station_daily"] = pd.concat([old, recent[0][:2].assign(swe_in=[1.0, 1.5])])
    agencies.requests.clear()
    gpuens.fetch(folder)
    firsts = {
        query.get("beginDate") or query.get("time", "")[:10] for _, query in agencies.requests
    }
    assert firsts == {LAST_OCTOBER, ""}
    after = pd.read_parquet(folder / "station_daily.parquet")
    assert after.query("date >= @LAST_OCTOBER").swe_in.tolist() == [1.0, 1.5, 1.0, 1.0, 1.0]
    assert "Nothing came for 2:UT:SNTL" in caplog.text
    assert len(after) == len(before) - 1
    assert (folder / "job.toml").read_text() == edited

    assert gpuens.fetch(folder, sites="77").places.sel(file="monthly_volume.csv") == 2
    assert gpuens.check(folder / "job.toml").observed.count("year").values.tolist() == [15, 15]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_hit", "reply", "message"),
    [
        (lambda path, query: "offset" in query, (400, {}, "{}"), "USGS"),
        (lambda path, query: query.get("duration") == "DAILY", (500, {}, "oops"), "HTTP 500: oops"),
        (lambda path, query: path.endswith("/forecasts"), (200, {}, {"error": 1}), "not a list"),
        (lambda path, query: True, (429, {"Retry-After": 86400}, ""), "a wait of 86,400 s"),
    ],
)
def test_a_failed_fetch_leaves_the_folder_as_it_was(agencies, tmp_path, is_hit, reply, message):
    gpuens.fetch(folder := tmp_path / "data", sites="09361500", since=2015)
    before = contents(folder)
    agencies.fault = lambda path, query: reply if is_hit(path, query) else None
    for target in (folder, tmp_path / "new"):
        with pytest.raises(RunError, match=f"{message}.* is as it was"):
            gpuens.fetch(target, sites="09361500", since=2015, refresh=True)
    assert contents(folder) == before
    assert not list(tmp_path.glob("new/[!.]*"))


@pytest.mark.slow
def test_official_forecasts_keep_their_own_levels_and_compare(agencies, run, tmp_path):
    def forecast(year, levels, **changes):
        values = dict(zip(levels, (90, 110, 130, 150, 170), strict=True))
        final = {"issueDate": f"{year}-04-03", "forecastStatus": "final", "forecastValues": values}
        return official_forecast(year) | final | changes

    usual = ("90", "70", "50", "30", "10")
    agencies.forecasts["09361500:CO:USGS"] = [
        *(forecast(year, usual) for year in range(2006, 2020)),
        forecast(2020, ("95", "70", "50", "30", "5")),
        forecast(2010, usual, forecastPeriod=["04-01", "09-30"], forecastValues={"50": 999}),
        forecast(2010, usual, issueDate="2010-04-02", forecastValues={"50": 999}),
    ]
    assert run("fetch", "data", "--site", "09361500", "--skip", "usgs,noaa")[0] == 0
    table = pd.read_csv(tmp_path / "data/nrcs_forecasts.csv")
    assert (len(table), table.volume_kaf.max()) == (75, 170)
    assert table.exceedance_percent[-5:].tolist() == [5, 30, 50, 70, 95]
    run("hindcast", "data/job.toml", "-o", "ours.zarr")
    status, out, err = run("compare", "ours.zarr", "data/nrcs_forecasts.csv", "--json")
    assert status == 0, err
    assert "nrcs_forecasts" in out


@pytest.mark.slow
def test_a_released_folder_gains_the_further_stations_and_a_region(agencies, tmp_path):
    gpuens.fetch(folder := tmp_path / "data", sites="09361500", since=2006, skip=["noaa"])
    assert "[region]" not in (folder / "job.toml").read_text()  # a lone site has no others
    # Put the folder back as the release left it, without the station that is 134 km away.
    snow = pd.read_parquet(folder / "station_daily.parquet")
    snow.query("station_id != '4:UT:SNTL'").to_parquet(folder / "station_daily.parquet")
    shutil.copy(Path(__file__).parents[2] / "released/fetched_1/fetch.json", folder)

    fetched = gpuens.fetch(folder, sites="09000002")
    pd.testing.assert_frame_equal(pd.read_parquet(folder / "station_daily.parquet"), snow)
    assert set(load_job(fetched.job).region.files) == {"sites", "monthly", "daily_flow"}


@pytest.mark.parametrize(
    ("longitude", "snotel_stations", "is_asked"),
    [(-120, 150, True), (-114, 149, True), (-114, 150, False), (-112, 1, False)],
)
def test_cdec_is_asked_only_if_a_site_could_take_its_sensors(longitude, snotel_stations, is_asked):
    site = pd.DataFrame({"latitude": [39.0], "longitude": longitude})
    assert _may_use_cdec(site, pd.concat([site + 0.1] * snotel_stations)) is is_asked


def test_a_gauge_that_the_nrcs_lacks_is_summed_from_its_flow(agencies, tmp_path, caplog):
    agencies.tables["sites"] = agencies.tables["sites"].query("site_id != '09000002:CO:USGS'")
    observed = gpuens.check(gpuens.fetch(tmp_path / "data", sites="09000002").job).observed
    flow = agencies.tables["daily_flow"].query(
        "site_id == '09000002' and '2010-04-01' <= date <= '2010-07-31'"
    )
    np.testing.assert_allclose(observed.sel(year=2010), flow.flow_cfs.sum() * 86400 / 43560e3, 1e-7)
    assert "gauged flow stands in" in caplog.text


def test_gauged_months_follow_the_calendars_rule_for_missing_days(agencies, tmp_path):
    days = pd.date_range("2019-12-04", "2020-03-27")  # December lacks three days, and March four
    agencies.tables["daily_flow"] = pd.DataFrame(
        {"site_id": "09000009", "date": days, "flow_cfs": 43560 / 86.4}  # a kaf a day
    )
    gpuens.fetch(tmp_path / "data", sites="09000009", since=2020, skip=["noaa"])
    volumes = pd.read_csv(tmp_path / "data/monthly_volume.csv", index_col="date").volume_kaf
    assert volumes.to_dict() == {"2019-12-01": 31, "2020-01-01": 31, "2020-02-01": 29}


def test_a_dry_run_requests_and_writes_nothing(agencies, tmp_path):
    assert not gpuens.fetch(tmp_path / "data", states="west", dry_run=True).sizes
    assert (agencies.requests, (tmp_path / "data").exists()) == ([], False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "Say what to fetch"),
        (["--site", "9361500"], "keep its zero"),
        (["--site", "09999999"], "Neither the NRCS nor the USGS knows the site 09999999"),
        (["--site", "1&x=*"], "is not a gauge number"),
        (["--state", "Colorado"], "no state 'COLORADO'"),
        (["--state", "CO", "--since", "0"], "must be from 1880"),
        (["--state", "CO", "--season", "7-4"], "within one water year"),
    ],
)
def test_bad_requests_are_refused(agencies, run, tmp_path, options, message):
    status, _, err = run("fetch", "data", *options)
    assert (status, message in err, (tmp_path / "data").exists()) == (2, True, False)


def test_a_folder_with_other_files_is_left_alone(agencies, run, tmp_path):
    (tmp_path / "sites.csv").write_text("mine")
    assert "already holds other files" in run("fetch", ".", "--state", "CO")[2]


@pytest.mark.slow
def test_a_schedule_resumes_a_refused_fetch_and_then_forecasts(agencies, tmp_path):
    request = {"job": "animas/job.toml", "fetch": {"sites": ["09361500"]}, "members": 50}
    request |= {"kind": "guidance", "year": 2020, "issue": "10-20"}
    with Processes(tmp_path) as processes:
        processes.service()
        client = processes.client()
        schedule = {"cron": "0 7,12 * * *", "timezone": "America/Los_Angeles", "request": request}
        client.put("/api/schedules/daily", json=schedule).raise_for_status()

        def next_job():
            database = sqlite3.connect(tmp_path / "root" / "service.sqlite")
            earlier = client.get("/api/jobs").json()["items"]
            with closing(database), database:
                database.execute("UPDATE schedules SET next_run = 0")
            (new,) = wait_for(
                lambda: (
                    {job["id"] for job in client.get("/api/jobs").json()["items"]}
                    - {job["id"] for job in earlier}
                )
            )
            return f"/api/jobs/{new}"

        refusal = 429, {"Retry-After": 3600}, ""
        agencies.fault = lambda path, _: refusal if "ogcapi" in path else None
        route = next_job()
        assert "API_USGS_PAT" in wait_for(lambda: client.get(route).json()["error"])
        agencies.fault = lambda *_: None
        finished(client, route := next_job())
        assert "Resuming, with" in client.get(f"{route}/log").text
        (site,) = client.get(f"{route}/files/summary.json").json()["sites"]
        assert site["issue_date"] == "2019-10-20"
        assert "nrcs_forecasts.csv: 09361500" in client.get(f"{route}/files/summary.txt").text
