"""Replies that succeed and yet lack something: it is said, and the next fetch asks again."""

import json
from datetime import date

import pandas as pd
import pytest

import gpuens
from gpuens.data.agencies.folder import FLOW, FORECASTS, SNOW, VOLUMES, read_stored
from gpuens.data.agencies.noaa import INDICES
from gpuens.data.calendar import current_water_year
from tests.data.agencies.servers import Agencies, official_forecast

SITE, OTHER, SNOTEL = "09361500:CO:USGS", "09000002:CO:USGS", "1:CA:SNTL"
YEAR = current_water_year()
FIRST = date(YEAR - 5, 10, 1)
ERROR = "Data could not be retrieved"


@pytest.fixture
def agencies(serve):
    """Two sites near CDEC's sensors, with a value every month for five water years."""
    days = pd.DataFrame({"date": pd.date_range(FIRST, date.today(), freq="MS")})
    place = {"latitude": 39.0, "longitude": -120.0}
    sites = pd.DataFrame({"site_id": [SITE, OTHER], **place})
    stations = pd.DataFrame({"station_id": [SNOTEL, "2:CA:SNTL", "AGP"], **place})
    months = days.assign(year=days.date.dt.year, month=days.date.dt.month, volume_kaf=5.0)
    gauges = pd.DataFrame({"site_id": [SITE[:8], OTHER[:8]], "flow_cfs": 9.0})
    server = serve(
        {
            "sites": sites,
            "stations": stations,
            "monthly": sites[["site_id"]].merge(months, "cross"),
            "station_daily": stations.merge(days, "cross").assign(swe_in=1.0, precip_accum_in=2.0),
            "daily_flow": gauges.merge(days, "cross"),
        }
    )
    forecasts = [official_forecast(year) for year in range(YEAR - 4, YEAR)]
    server.forecasts = {SITE: forecasts, OTHER: forecasts}
    return server


def fetch(agencies: Agencies, folder, fault=lambda path, query: None):
    agencies.fault = fault
    agencies.requests.clear()
    return gpuens.fetch(folder, states="CO", since=YEAR - 4)


def assert_same_files(folder, whole):
    for path in whole.iterdir():
        if path.suffix == ".parquet":
            pd.testing.assert_frame_equal(read_stored(folder / path.name), read_stored(path))
        else:
            assert (folder / path.name).read_text() == path.read_text()


def asked_from_the_start(agencies):
    return [query for _, query in agencies.requests if str(FIRST) in json.dumps(query)]


def error_for(agencies, triplet, code):
    def fault(path, query):
        if not path.endswith("/data"):
            return None
        reply = agencies.answer(path, query)
        for data in (d for one in reply if one["stationTriplet"] == triplet for d in one["data"]):
            if data["stationElement"]["elementCode"] == code:
                del data["values"]
                data["error"] = ERROR
        return 200, {}, reply

    return fault


def empty(word, body):
    return lambda path, query: (200, {}, body) if word in f"{path} {query}" else None


FAULTS = {
    "swe": (lambda a: error_for(a, SNOTEL, "WTEQ"), f"No snow water equivalent came for {SNOTEL}"),
    "precipitation": (lambda a: error_for(a, SNOTEL, "PREC"), f"{SNOW}. The NRCS gave the error"),
    "volumes": (lambda a: error_for(a, OTHER, "SRVO"), f"Nothing came for {OTHER} in {VOLUMES}"),
    "snotel": (lambda a: empty("DAILY", ""), f"Nothing came for {SNOTEL}, 2:CA:SNTL in"),
    "cdec": (lambda a: empty("JSONDataServlet", []), "Nothing came for AGP in"),
    "usgs": (lambda a: empty("/daily/", {"features": []}), f"{SITE} in {FLOW}"),
    "forecasts": (lambda a: empty("/forecasts", []), f"{SITE} in {FORECASTS}"),
    "stations": (lambda a: empty("*:*:SNTL", []), "the list of SNOTEL's stations did not come"),
    "index": (lambda a: empty("oni.ascii", "<html>Moved</html>"), "oni.txt: the "),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_a_gap_is_said_loses_nothing_and_is_filled_next_time(agencies, tmp_path, caplog, name):
    fault, warning = FAULTS[name]
    whole, folder = tmp_path / "whole", tmp_path / "a"
    assert "Not fetched" not in fetch(agencies, whole).notes
    assert not caplog.text
    assert "Not fetched" in fetch(agencies, folder, fault(agencies)).notes
    assert warning in caplog.text
    fetch(agencies, folder)
    assert_same_files(folder, whole)

    caplog.clear()
    assert "Not fetched" in fetch(agencies, folder, fault(agencies)).notes
    assert warning in caplog.text
    (whole / "fetch.json").unlink()
    assert_same_files(folder, whole)
    assert not asked_from_the_start(agencies)


def test_a_resumed_fetch_asks_again_for_an_element_that_failed(agencies, tmp_path):
    def fault(path, query):
        return (
            (400, {}, "") if "/daily/" in path else error_for(agencies, SNOTEL, "PREC")(path, query)
        )

    with pytest.raises(gpuens.RunError, match="USGS"):
        fetch(agencies, tmp_path / "a", fault)
    fetch(agencies, tmp_path / "a")
    assert (
        read_stored(tmp_path / "a" / SNOW).query("station_id != 'AGP'").precip_accum_in.eq(2).all()
    )


def test_an_error_for_the_only_volumes_is_the_agencys_fault(agencies, tmp_path):
    agencies.fault = error_for(agencies, SITE, "SRVO")
    with pytest.raises(gpuens.RunError, match=f"no volumes .*{ERROR}"):
        gpuens.fetch(tmp_path / "a", sites=SITE, since=YEAR - 1)


def test_an_empty_list_of_points_drops_no_site(agencies, tmp_path):
    gpuens.fetch(tmp_path / "a", sites=SITE[:8], since=YEAR - 1)
    before = (tmp_path / "a/sites.csv").read_text()
    agencies.fault = empty("09361500:*:*", [])
    notes = gpuens.fetch(tmp_path / "a", states="UT").notes
    assert "the list of points 09361500:*:*, the list of points *:UT:*" in notes
    assert (tmp_path / "a/sites.csv").read_text() == before


def test_a_station_that_closed_long_ago_is_no_gap(agencies, tmp_path):
    snow = agencies.tables["station_daily"]
    agencies.tables["station_daily"] = snow[(snow.station_id != SNOTEL) | (snow.index == 0)]
    fetch(agencies, tmp_path / "a")
    assert "Not fetched" not in fetch(agencies, tmp_path / "a").notes
    assert not asked_from_the_start(agencies)


@pytest.mark.parametrize("until", [f"{YEAR - 2}-10-01", "2200-01-01"])
def test_gaps_that_the_release_marked_as_downloaded_are_filled(agencies, tmp_path, until):
    """The release got nothing at first, and then perhaps the recent years from an update."""
    fetch(agencies, whole := tmp_path / "whole")
    fetch(agencies, folder := tmp_path / "a")
    snow, flow = read_stored(folder / SNOW), read_stored(folder / FLOW)
    snow.loc[(snow.station_id == SNOTEL) & (snow.date < until), "precip_accum_in"] = None
    snow[(snow.station_id != "AGP") | (snow.date >= until)].to_parquet(folder / SNOW)
    flow[(flow.site_id != OTHER) | (flow.date >= until)].to_parquet(folder / FLOW)
    state = json.loads((folder / "fetch.json").read_text())
    del state["not_fetched"]
    (folder / "fetch.json").write_text(json.dumps(state | {"format_version": 1}))

    fetch(agencies, folder)
    assert_same_files(folder, whole)
    assert len(asked := asked_from_the_start(agencies)) == 3
    assert "2:CA:SNTL" not in str(asked)


def test_a_point_with_only_another_period_is_told_a_season_that_works(agencies, run, tmp_path):
    periods = [["04-01", "09-30"], ["04-01", "09-30"], ["04-15", "07-31"]]
    agencies.forecasts[OTHER] = [
        official_forecast(YEAR - 1) | {"forecastPeriod": p} for p in periods
    ]
    status, out, err = run("fetch", "a", "--site", OTHER, "--since", YEAR - 1)
    said = " ".join(err.split())
    assert "not forecast April to July there, only April to September, 04-15 to 07-31" in said
    assert (status, f"{FORECASTS}: {OTHER}" in out) == (0, True)
    assert "CDEC's snow is a day staler" in out
    _, out, err = run("fetch", "a")
    assert (f"{FORECASTS}: {OTHER}" in out, "warning" in err) == (True, False)
    season = said.partition("--season ")[2].partition(".")[0]
    assert "Not fetched" not in run("fetch", "b", "--site", OTHER, "--season", season)[1]
    assert len(read_stored(tmp_path / "b" / FORECASTS)) == 3


def pdo(months):
    values = " ".join(["0.5"] * months + ["99.99"] * (12 - months))
    header = "ERSST PDO Index:\nYear Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec\n"
    return f"{header}2019{' 0.1' * 12}\n2020 {values}\n"


def test_the_pdo_is_the_version_that_runs_latest_and_never_goes_back(agencies, tmp_path, caplog):
    def fetched(v5, v6):
        def fault(path, query):
            months = v5 if path == f"/{INDICES['pdo'][1]}" else v6
            reply = (200, {}, pdo(months)) if months else (404, {}, "")
            return reply if "pdo" in path else None

        agencies.fault = fault
        notes = gpuens.fetch(tmp_path / "a", sites=SITE, since=YEAR - 1, skip=["usgs"]).notes
        said = "ERSST v6" in notes, "pdo.txt: the months after 2020-05" in notes
        return (tmp_path / "a/pdo.txt").read_text(), *said

    assert fetched(3, None) == (pdo(3), False, False)
    assert fetched(None, 4) == (pdo(4), True, False)
    assert fetched(3, 5) == (pdo(5), True, False)
    assert not caplog.text
    assert fetched(3, None) == fetched(None, None) == (pdo(5), False, True)
    assert "The older download is kept, which ends in 2020-05" in caplog.text
