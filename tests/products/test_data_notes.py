"""Outages and quality flags, from the records to every place where a forecast is shown."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import gpuens
from gpuens.data.job import EVERY_DAY, load_job
from gpuens.data.load import read_records
from gpuens.data.quality.flags import Flag, flags_as_json
from gpuens.predictors.feeds import Feeds
from gpuens.products.guidance_tables import summary_table
from gpuens.products.pages.hindcast import skill_page
from gpuens.products.text.forecasts import (
    guidance_as_json,
    guidance_as_text,
    outlook_as_json,
    outlook_as_text,
)
from gpuens.service.results import page_of_forecasts, with_data_notes
from gpuens.verification.sources import open_archive_source
from gpuens.verification.workers import WorkerPool
from tests.basins import assert_same_bits, river_job, with_own_gauge, with_region, with_series
from tests.runs.grids import slow_except

SNOW_LOST = "snow lost (last value 2018-03-09)"


def cut(basin, role, last, until="2100", only="date == date"):
    """Drop a daily table's rows after the date `last`."""
    table = basin.tables[role]
    is_cut = (table.date > last) & (table.date < until) & table.eval(only)
    basin.tables[role] = table[~is_cut]


def outages(result, *fields, site="beta"):
    listed = json.loads(result.attrs["outages"])
    fields = ("input", "state", "last_date", *fields)
    return {tuple(map(outage.get, fields)) for outage in listed if outage["site"] == site}


def forecast(basin, *issues):
    return gpuens.forecast(basin.job(issues=list(issues)), 2018)


def test_whole_records_have_no_outage(basin):
    result = forecast(with_series(with_region(basin)), "10-01", "10-02", "02-01", "05-08")
    assert (result.attrs["outages"], result.attrs["data_end"]) == ("[]", "")


def test_snow_is_stale_after_two_days_and_lost_after_eight(basin):
    cut(basin, "station_daily", "2018-03-09")
    result = forecast(basin, "03-11", "03-12", "03-17", "03-18", "04-01")
    assert outages(result, "first_issue_date", "last_issue_date") == {
        (name, state, "2018-03-09", first, last)
        for name in ("swe", "precip")
        for state, first, last in [
            ("stale", "2018-03-12", "2018-03-17"),
            ("lost", "2018-03-18", "2018-04-01"),
        ]
    }
    used = result.predictor_weight.sel(site="beta", predictor="swe").squeeze() > 0
    assert used.values.tolist() == [True, True, True, False, False]


@pytest.mark.parametrize(("lost", "counted"), [("== 'S0'", set()), ("!= 'S2'", {(4, 5)})])
def test_a_large_share_of_the_stations_is_an_outage(basin, lost, counted):
    cut(basin, "station_daily", "2018-03-09", only=f"station_id {lost}")
    found = outages(forecast(basin, "04-01"), "stations", "usual_stations")
    assert {outage[3:] for outage in found} == counted


def test_snow_that_repeats_its_last_values_is_frozen(basin):
    snow = basin.tables["station_daily"]
    readings = ["swe_in", "precip_accum_in"]
    last = snow[snow.date == "2018-02-09"].set_index("station_id")[readings]
    later = snow.date.between("2018-02-10", "2018-09-30")
    snow.loc[later, readings] = last.loc[snow.station_id[later]].to_numpy()
    result = forecast(basin, "02-17", "02-18", "03-01")
    assert outages(result, "first_issue_date") == {("swe", "frozen", "2018-02-09", "2018-02-18")}
    assert "outage: snow unchanged at every station since 2018-02-09" in outlook_as_text(result)


def test_flow_that_is_lost_or_has_a_gap(basin):
    cut(basin, "daily_flow", "2017-08-15", only="site_id == 'beta'")
    cut(basin, "daily_flow", "2018-03-20", "2018-03-29", "site_id == 'gamma'")
    basin.tables["monthly"] = basin.tables["monthly"].query(
        "not (site_id == 'beta' and year * 100 + month >= 201712)"
        "and not (site_id == 'gamma' and year * 100 + month == 201801)"
    )
    result = forecast(basin, "04-01")
    assert outages(result) == {
        ("daily_flow", "lost", "2017-08-15"),
        ("monthly", "lost", "2017-11-30"),
    }
    assert outages(result, site="gamma") == {
        ("daily_flow", "gap", "2018-03-20"),
        ("monthly", "gap", "2017-12-31"),
    }
    assert not outages(result, site="09361500")


def test_what_stops_every_spring_or_ended_long_ago_is_no_outage(basin):
    basin.tables["station_daily"] = basin.tables["station_daily"].query("date.dt.month != 4")
    cut(basin, "daily_flow", "2014-09-30", only="site_id == 'beta'")
    assert forecast(basin, "04-20").attrs["outages"] == "[]"


def test_a_climate_index_and_a_column_that_stop(tmp_path):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(1, 2, (20, 3)), columns=["flow", "swe", "rain"])
    table = table.assign(site_id="beta", year=range(1999, 2019))
    table.loc[19, ["flow", "rain"]] = np.nan
    table.to_csv(tmp_path / "table.csv", index=False)
    months = pd.date_range("1997-01-01", "2017-12-01", freq="MS")
    index = {"year": months.year, "month": months.month, "oni": random.normal(size=len(months))}
    pd.DataFrame(index).to_csv(tmp_path / "oni.csv", index=False)
    job = {
        "data": {"table": tmp_path / "table.csv", "target": "flow"},
        "climate": {"oni": {"file": tmp_path / "oni.csv"}},
    }
    expected = {("table.rain", "lost", "2017"), ("climate.oni", "lost", "2017-12-31")}
    assert outages(gpuens.forecast(job, 2018)) == outages(gpuens.check(job)) == expected


def test_when_every_feed_stops_the_outlook_is_as_of_that_date(basin):
    cut(basin, "station_daily", "2018-03-09")
    cut(basin, "daily_flow", "2018-03-05")
    result = forecast(basin, "03-01", "04-01")
    assert "The records end on 2018-03-09: this outlook is as of" in outlook_as_text(result)
    assert json.loads(outlook_as_json(result))["data_end"] == "2018-03-09"


def test_check_reads_on_into_the_year_that_has_no_outcome(basin):
    basin.tables["seasonal"] = basin.tables["seasonal"].query("year < 2020")
    cut(basin, "station_daily", "2020-03-09")
    checked = gpuens.check(basin.job())
    assert ("swe", "lost", "2020-03-09") in outages(checked)
    assert checked.year[-1] == 2019
    cut(basin, "daily_flow", "2020-03-24")  # so that no issue date has been affected yet
    checked = gpuens.check(basin.job())
    assert ("swe", "lost", "2020-03-09") in outages(checked)
    assert checked.data_end == "2020-03-24"


def test_an_archive_shows_its_outages_wherever_it_goes(basin, tmp_path, caplog):
    cut(basin, "station_daily", "2018-03-09")
    result = gpuens.forecast(basin.job(), 2018, out := tmp_path / "out.zarr")
    assert f"09361500, beta, gamma: {SNOW_LOST}, in the forecast of 2018-05-08." in caplog.text
    assert outlook_as_text(result).count(f"outage: {SNOW_LOST}") == 3
    rows = json.loads(outlook_as_json(result))["forecasts"]
    assert [len(row["outages"]) for row in rows] == [0, 2] * 3

    archive = gpuens.open_archive(out)
    page = with_data_notes(page_of_forecasts(archive.volume, [0.5], 2, 0), archive)
    assert [item.get("outages", []) for item in page["items"]] == [r["outages"] for r in rows[:2]]
    caplog.clear()
    gpuens.export(out, tmp_path / "early.csv", "rodeo", issues="02-01")
    assert not caplog.text
    gpuens.export(out, tmp_path / "beta.csv", "exceedance", sites="beta")
    assert f"Outage at beta: {SNOW_LOST}" in caplog.text
    assert pd.read_csv(tmp_path / "beta.csv").outages[1].startswith(SNOW_LOST)


def test_a_hindcast_names_the_outages_of_its_last_year(basin, caplog):
    cut(basin, "station_daily", "2018-03-09", "2018-10-01")
    job = basin.job(years=[2016, 2018])
    result = gpuens.hindcast(job)
    assert f"{SNOW_LOST}, in the forecast of 2018-05-08." in caplog.text
    assert ("swe", "lost", "2018-03-09") in outages(result) == outages(gpuens.check(job))

    def subtitle(kind, **shown):
        return gpuens.plot(result, kind, site="beta", **shown).title.to_dict()["subtitle"]

    assert f"2018: {SNOW_LOST}" in subtitle("exceedance", issue="05-08")
    assert len(subtitle("exceedance", issue="02-01")) == len(subtitle("evolution", year=2017)) == 1
    page, _ = skill_page(open_archive_source(result), WorkerPool())
    assert page.findings[-1] == "In 2018, usual inputs are lost or stale at 3 sites."
    assert page.site_notes[1][0].startswith(f"outage: {SNOW_LOST}")


def test_an_outage_that_spreads_is_told_once_from_its_start(basin):
    cut(basin, "station_daily", "2018-02-09", only="station_id in ['S0', 'S1', 'S3']")
    cut(basin, "station_daily", "2018-03-09", only="station_id == 'S4'")
    result = forecast(basin, "03-01", "04-01")
    assert {outage[3] for outage in outages(result, "stations")} == {3, 4}
    assert (
        "snow lost at 4 of 5 stations (last value 2018-02-09), in the forecasts of 2018-03-01 to "
        "2018-04-01" in outlook_as_text(result)
    )


def test_a_site_is_shown_the_flags_of_its_own_records_of_that_year(basin):
    basin.tables["site_stations"] = pd.DataFrame(
        {"site_id": ["beta", "gamma"], "station_id": ["S1", "S2"]}
    )
    common = {"input": "swe", "rule": "spike", "cause": "rose 90 in"}
    flags = [
        Flag(station="S1", year=2018, date="2018-03-02", **common),
        Flag(station="S1", year=2017, date="2017-03-02", **common),
        Flag(site="gamma", year=2018, date="2017-12", **common),
    ]
    result = forecast(basin, "02-01", "04-01").assign_attrs(quality_flags=flags_as_json(flags))
    rows = json.loads(outlook_as_json(result))["forecasts"]
    dates = [[flag["date"] for flag in row["quality_flags"]] for row in rows]
    assert dates == [[], [], [], ["2018-03-02"], ["2017-12"], ["2017-12"]]
    assert "quality control: station S1, swe, 2018-03-02: rose 90 in" in outlook_as_text(result)


def test_guidance_without_snow_has_no_trend_and_the_skill_of_a_job_without_it(basin):
    cut(basin, "station_daily", "2017-12-09")
    result = gpuens.guidance(basin.job(), year=2018, issue="12-20")
    summary = summary_table(result)
    assert set(summary.trend) == {"unknown"}
    assert summary.change.isna().all()
    assert "A ring marks" in gpuens.plot(result, "map").title.to_dict()["subtitle"][1]
    text = guidance_as_text(result)
    assert "beta: outage: snow lost (last value 2017-12-09), in the forecasts of 2017-12-18" in text
    assert text.count("the last forecast with up-to-date snow, of 12-11, had a median of") == 3
    stale = result.skill.sel(issue=slice("12-11", "12-17"))
    assert (stale <= stale[:, 0]).all()
    assert json.loads(guidance_as_json(result))["sites"][1]["outages"][0]["input"] == "swe"
    del basin.tables["station_daily"], basin.tables["stations"]
    without = gpuens.guidance(basin.job(), year=2018, issue="12-20")
    np.testing.assert_allclose(*(r.skill.sel(issue="12-20") for r in (result, without)), atol=1e-6)


def test_the_trend_is_unknown_until_a_week_after_the_data_return(basin):
    cut(basin, "station_daily", "2017-11-01", "2017-11-15")
    job = load_job(basin.job(issues=list(EVERY_DAY[14:56])))
    feeds = Feeds.of(read_records(job), job, 2018)
    unknown = feeds.dates[feeds.is_trend_unknown()[1]].astype(str)
    assert unknown[[0, -1]].tolist() == ["2017-11-04", "2017-11-22"]


def test_climatology_has_no_skill_and_no_trend(basin):
    del basin.tables["daily_flow"], basin.tables["monthly"]
    basin.tables["site_stations"] = pd.DataFrame(
        {"site_id": ["beta", "gamma"], "station_id": ["S1", "S2"]}
    )
    cut(basin, "station_daily", "2017-12-09", only="station_id == 'S1'")
    summary = summary_table(gpuens.guidance(basin.job(), year=2018, issue="12-20"))
    beta, gamma = (row for row in summary.itertuples() if row.site_id != "09361500")
    assert (beta.trend, np.isnan(beta.skill)) == ("unknown", True)
    assert gamma.trend != "unknown"
    assert gamma.skill > 0


@pytest.mark.parametrize("method", slow_except(["blend", "zscore", "pcr", "ols"], "blend"))
@pytest.mark.parametrize("has_months", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_guidance_in_an_outage_is_still_that_days_forecast(basin, method, has_months):
    if has_months:
        basin.tables["monthly"] = basin.tables["monthly"].query("year * 100 + month < 201804")
    with_series(with_region(basin if has_months else with_own_gauge(basin)))
    basin.series["soil"] = basin.series["soil"].query("date < '2018-03-01'")
    cut(basin, "station_daily", "2018-01-09", only="station_id == 'S1'")
    cut(basin, "daily_flow", "2018-04-10", only="site_id == 'beta'")
    job = basin.job(issues=["02-01", "05-08"], method=method)
    outlook = gpuens.forecast(job, 2018).exceedance_volume.isel(year=0)
    guidance = gpuens.guidance(job, year=2018, issue="05-08")
    assert_same_bits(guidance.exceedance_volume.sel(issue=outlook.issue), outlook)


@pytest.mark.slow
def test_the_files_of_guidance_name_the_outage(basin, tmp_path):
    cut(basin, "station_daily", "2017-11-01")
    gpuens.guidance(basin.job(), out := tmp_path / "out", year=2018, issue="11-20")
    lost = "snow lost (last value 2017-11-01)"
    assert lost in (out / "index.html").read_text()
    assert pd.read_csv(out / "summary.csv").outages.str.startswith(lost).all()
    for sheet in ("Latest", "Daily"):
        *_, last_row = openpyxl.load_workbook(out / "sites" / "beta.xlsx")[sheet].values
        assert any(lost in str(cell) for cell in last_row)


def test_traces_record_the_outages_of_their_year(basin):
    job = river_job(basin)
    basin.settings["issues"] = ["04-01"]
    cut(basin, "station_daily", "2018-03-09")
    archive = gpuens.traces(job(), year=2018, months=4, members=10)
    assert ("swe", "lost", "2018-03-09") in outages(archive)
    page = with_data_notes(page_of_forecasts(archive.volume, [0.5], 1, 0), archive)
    assert page["items"][0]["outages"][0]["last_date"] == "2018-03-09"
    chart = gpuens.plot(archive, "volume", site="beta")
    assert f"2018: {SNOW_LOST}" in chart.title.to_dict()["subtitle"]


def test_a_station_that_is_screened_out_is_named_and_makes_no_trend(basin):
    snow = basin.tables["station_daily"]
    snow.loc[(snow.station_id == "S1") & (snow.date >= "2017-12-15"), "precip_accum_in"] *= 25.4
    result = gpuens.guidance(basin.job(), year=2018, issue="12-20")
    site = json.loads(guidance_as_json(result))["sites"][0]
    assert site["trend"] == "unknown"
    assert ("S1", "2017-12-15") in {(f["station"], f["date"]) for f in site["quality_flags"]}
    assert "09361500: quality control: station S1, precip, 2017-12-15" in guidance_as_text(result)
