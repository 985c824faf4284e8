"""A fetch that fails or is killed leaves its folder whole, and the same command resumes."""

import errno
import os
import shutil
from datetime import date, timedelta

import pandas as pd
import pytest

import gpuens
from benchmarks import fetch as benchmark
from gpuens import InputError, RunError
from gpuens.data.agencies import cache, web
from gpuens.data.agencies import fetch as fetching
from gpuens.data.agencies.folder import locked
from tests.data.agencies.servers import official_forecast

SITE = "09000001"
THIS_YEAR = date.today().year
OVER_QUOTA = (429, {"Retry-After": 7200}, "Over the limit")


@pytest.fixture
def server(serve):
    return serve(benchmark.made_up_records(sites=2, stations=4, days=40))


def fetch(folder, **options):
    return gpuens.fetch(folder, **{"sites": SITE, "since": THIS_YEAR - 5, "skip": "noaa"} | options)


def contents(folder, pattern="**/*"):
    files = (path for path in folder.glob(pattern) if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


def fetch_until_the_usgs_refuses(server, folder, **options):
    server.fault = lambda path, _: OVER_QUOTA if "ogcapi" in path else None
    with pytest.raises(RunError, match="is as it was"):
        fetch(folder, **options)
    server.fault = lambda *_: None
    server.requests.clear()


def snow_requests(server):
    return [query for _, query in server.requests if query.get("duration") == "DAILY"]


def move_today(monkeypatch, days):
    class Later(date):
        @classmethod
        def today(cls):
            return date.today() + timedelta(days)

    monkeypatch.setattr(fetching, "date", Later)


def test_the_water_year_that_began_in_october_can_be_the_first(monkeypatch, tmp_path):
    move_today(monkeypatch, (date(2030, 10, 15) - date.today()).days)
    gpuens.fetch(tmp_path, states="CO", since=2031, dry_run=True)
    with pytest.raises(gpuens.InputError, match="from 1880 to 2031"):
        gpuens.fetch(tmp_path, states="CO", since=2032, dry_run=True)


@pytest.mark.slow
def test_faults_and_a_kill_end_in_the_files_of_an_undisturbed_fetch(tmp_path):
    figures = {f.name: f for f in benchmark.measure(tmp_path, 20, 100, days=40, one_in=10)}
    assert [name for name, figure in figures.items() if figure.met is False] == []
    assert figures["requests, after the kill"].value < figures["requests, undisturbed"].value


@pytest.mark.parametrize("is_update", [False, True])
def test_the_same_command_asks_only_for_what_is_left(server, tmp_path, is_update):
    folder, undisturbed = tmp_path / "data", tmp_path / "undisturbed"
    if is_update:
        fetch(folder, sites="09000000")
        shutil.copytree(folder, undisturbed)
    before = contents(folder, "*")
    fetch_until_the_usgs_refuses(server, folder)
    assert contents(folder, "*") == before
    fetch(folder)
    assert not [path for path, _ in server.requests if path.endswith(("/data", "Servlet"))]
    fetch(undisturbed)
    assert contents(folder) == contents(undisturbed)


def test_the_usgs_message_names_the_key_the_wait_and_a_skip_that_works(server, run, tmp_path):
    server.fault = lambda path, _: OVER_QUOTA if "ogcapi" in path else None
    command = "fetch", "data", "--site", SITE, "--skip", "noaa"
    status, _, err = run(*command)
    assert status == 1
    for words in ("API_USGS_PAT", "7,200 s (2.0 hours)", "--skip noaa,usgs"):
        assert words in err
    server.requests.clear()
    assert run(*command, "--skip", "noaa,usgs")[0] == 0
    assert not snow_requests(server)
    assert not (tmp_path / "data/.fetch").exists()
    server.fault = lambda *_: None
    assert "daily_flow.parquet" in run("fetch", "data", "--skip", "")[1]


@pytest.mark.parametrize("collection", ["monitoring-locations", "daily"])
def test_no_skip_is_offered_for_a_gauge_that_the_nrcs_lacks(server, tmp_path, collection):
    server.tables["sites"] = server.tables["sites"][:1]
    server.fault = lambda path, _: OVER_QUOTA if collection in path else None
    with pytest.raises(RunError, match="7,200 s.*API_USGS_PAT.*--skip usgs cannot help"):
        fetch(tmp_path)
    with pytest.raises(InputError, match="Leave usgs out of --skip"):
        fetch(tmp_path, skip="usgs")


def test_the_other_agencies_finish_while_one_refuses(server, tmp_path):
    server.fault = lambda path, _: (403, {"Retry-After": 999}, "") if path == "/data" else None
    with pytest.raises(RunError, match="HTTP 403") as raised:
        fetch(tmp_path)
    assert "--skip" not in str(raised.value)  # no job can do without the NRCS
    server.fault = lambda *_: None
    server.requests.clear()
    fetch(tmp_path)
    assert not [path for path, _ in server.requests if path.endswith(("/items", "Servlet"))]


@pytest.mark.parametrize(
    ("days", "is_whole_record_asked"), [(0, False), (1, False), (cache.MAX_KEPT_DAYS + 1, True)]
)
def test_kept_downloads_never_make_a_later_fetch_stale(
    server, tmp_path, monkeypatch, days, is_whole_record_asked
):
    snow = server.tables["station_daily"]
    old = snow.assign(date=snow.date - pd.Timedelta(days=3 * 366))
    server.tables["station_daily"] = pd.concat([old, snow])
    fetch_until_the_usgs_refuses(server, tmp_path / "data")

    move_today(monkeypatch, days)
    if not days:
        monkeypatch.setattr(cache, "MAX_CURRENT_SECONDS", 0)  # some hours later
    revised = snow.assign(date=snow.date + pd.Timedelta(days=days), swe_in=snow.swe_in + 1)
    server.tables["station_daily"] = pd.concat([old, revised])
    fetch(tmp_path / "data")
    (query,) = snow_requests(server)
    assert (query["beginDate"] == f"{THIS_YEAR - 6}-10-01") is is_whole_record_asked
    fetch(tmp_path / "undisturbed")
    assert contents(tmp_path / "data") == contents(tmp_path / "undisturbed")


@pytest.mark.parametrize("change", [{"refresh": True}, {"since": 2000}, {"season": (4, 9)}])
def test_other_settings_do_not_take_the_kept_downloads(server, tmp_path, change):
    fetch_until_the_usgs_refuses(server, tmp_path)
    fetch(tmp_path, **change)
    assert snow_requests(server)


def test_the_forecasts_of_an_earlier_season_do_not_stay(server, tmp_path):
    server.forecasts[f"{SITE}:CO:USGS"] = [official_forecast(THIS_YEAR - 1)]
    for season, rows in (((4, 7), 3), ((4, 9), 0), (None, 0), ((4, 7), 3)):
        fetch(tmp_path, season=season)
        assert len(pd.read_csv(tmp_path / "nrcs_forecasts.csv")) == rows


def test_the_downloads_of_a_site_that_is_no_longer_asked_for_are_left_out(server, tmp_path):
    fetch_until_the_usgs_refuses(server, tmp_path / "data", sites=[SITE, "09000000"])
    fetch(tmp_path / "data")
    fetch(tmp_path / "undisturbed")
    assert contents(tmp_path / "data") == contents(tmp_path / "undisturbed")


@pytest.mark.parametrize("is_empty", [False, True])
def test_a_reply_that_lacks_some_records_is_not_kept_for_them(server, tmp_path, is_empty):
    def fault(path, query):
        if query.get("duration") == "DAILY":
            reply = server.answer(path, query)
            reply[0]["data"][1] |= {"values": None, "error": "Timed out"}
            return 200, {}, [] if is_empty else reply
        return OVER_QUOTA if "ogcapi" in path else None

    server.fault = fault
    with pytest.raises(RunError, match="USGS"):
        fetch(tmp_path / "data")
    server.fault = lambda *_: None
    fetch(tmp_path / "data")
    fetch(tmp_path / "undisturbed")
    assert contents(tmp_path / "data") == contents(tmp_path / "undisturbed")


def test_a_damaged_download_is_requested_again(server, tmp_path):
    fetch_until_the_usgs_refuses(server, tmp_path / "data")
    for number, path in enumerate((tmp_path / "data").rglob("*.parquet")):
        content = path.read_bytes()
        path.write_bytes(content[:-9] if number % 2 else content[:40] + bytes(40) + content[80:])
    fetch(tmp_path / "data")
    fetch(tmp_path / "undisturbed")
    assert contents(tmp_path / "data") == contents(tmp_path / "undisturbed")


@pytest.mark.parametrize("fault", [*benchmark.FAULTS, (200, {}, ""), (200, {}, "{}")])
def test_a_second_page_that_fails_is_retried_alone(server, tmp_path, fault):
    server.page_rows, faults = 15, [(429, {}, "") if fault[0] == 429 else fault]  # with no wait
    server.fault = lambda _, query: faults.pop() if faults and "offset" in query else None
    fetch(tmp_path, skip=["noaa", "cdec", "forecasts"])
    offsets = [query.get("offset") for path, query in server.requests if "ogcapi" in path]
    assert offsets == [None, "15", "15", "30"]
    assert len(pd.read_parquet(tmp_path / "daily_flow.parquet")) == 40


@pytest.mark.slow
@pytest.mark.parametrize("is_update", [False, True])
def test_a_kill_at_any_rename_leaves_a_job_that_runs(agencies, tmp_path, monkeypatch, is_update):
    """A copy of the folder before each rename is what a kill at that moment would leave."""
    folder, copies = tmp_path / "data", []
    options = {"sites": ["09361500", "77"], "since": 2008, "skip": ["noaa", "usgs"]}
    if is_update:
        stations = agencies.tables["stations"]
        agencies.tables["stations"] = stations[:3]
        fetch(folder, **options | {"sites": "09361500"})
        agencies.tables["stations"] = stations

    def copying_first(rename):
        def wrapper(*paths):
            copies.append(shutil.copytree(folder, tmp_path / f"killed_{len(copies)}"))
            rename(*paths)

        return wrapper

    with monkeypatch.context() as patch:
        for name in ("replace", "rename"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        fetch(folder, **options)
    assert len(copies) > 7
    for copy in copies:
        if is_update or (copy / "job.toml").exists():
            assert gpuens.check(copy / "job.toml").observed.count() >= 13
        fetch(copy, **options, dry_run=True)
        fetch(copy, **options)
        assert contents(copy) == contents(folder), copy


def test_a_job_that_is_edited_after_an_unfinished_swap_is_kept(server, tmp_path):
    fetch(tmp_path)
    (tmp_path / "sites.csv").unlink()
    (tmp_path / "sites.csv").mkdir()
    with pytest.raises(RunError, match="fetch again to move the rest"):
        fetch(tmp_path, sites="09000000")
    (tmp_path / "sites.csv").rmdir()
    (tmp_path / "job.toml").write_text("mine")
    assert gpuens.fetch(tmp_path).places.sel(file="sites.csv") == 2
    assert (tmp_path / "job.toml").read_text() == "mine"


@pytest.mark.parametrize("writer", ["pyarrow.parquet.write_table", "os.fsync"])
def test_a_full_disk_leaves_the_folder_as_it_was(server, tmp_path, monkeypatch, writer):
    def no_room(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    fetch(tmp_path)
    before = contents(tmp_path, "*")
    with monkeypatch.context() as patch:
        patch.setattr(writer, no_room)
        with pytest.raises(RunError, match="Make room .* is as it was"):
            fetch(tmp_path, sites="09000000")
    assert contents(tmp_path, "*") == before
    assert {path.name for path in tmp_path.glob(".fetch/*")} <= {"downloads"}
    assert fetch(tmp_path, sites="09000000").places.sel(file="sites.csv") == 2


def test_a_second_fetch_of_a_folder_is_refused(server, tmp_path):
    with locked(tmp_path):
        for _ in range(2):  # a refusal must not free the lock
            with pytest.raises(InputError, match="Another fetch is writing"):
                fetch(tmp_path)
        assert not server.requests
    assert fetch(tmp_path).sizes


@pytest.mark.parametrize("is_mirror", [False, True])
def test_the_api_key_goes_only_to_the_usgs_and_is_never_shown(
    server, tmp_path, monkeypatch, caplog, is_mirror
):
    key = "my-secret-key"
    monkeypatch.setenv("API_USGS_PAT", f"{key}\n")
    monkeypatch.setenv("GPUENS_USGS_URL", url := os.environ["GPUENS_USGS_URL"] + "/usgs")
    monkeypatch.setitem(web.BASE_URLS, "USGS", f"{url}/own" if is_mirror else url)
    monkeypatch.setattr(web, "MIN_LOGGED_PAUSE_SECONDS", 0)
    caplog.set_level("DEBUG")
    server.fault = lambda path, _: (403, {}, f"Bad key {key}") if "ogcapi" in path else None
    with pytest.raises(RunError, match=r"Bad key \*\*\*.* The API key in API_USGS_PAT") as raised:
        fetch(tmp_path)
    keys_sent = {(path.startswith("/usgs"), sent) for path, sent in server.keys}
    assert keys_sent == {(False, None), (True, None if is_mirror else key)}
    assert key not in f"{raised.value} {caplog.text} {contents(tmp_path)}"
