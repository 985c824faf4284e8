import json
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from selenium.webdriver.common.by import By

import gpuens
from gpuens.models import ensemble
from gpuens.products.guidance import hindcast_skill
from gpuens.products.guidance_tables import NOTICE, summary_table, with_summary
from tests.basins import (
    AMERICAN_FORK,
    AWKWARD_IDS,
    assert_same_bits,
    with_awkward_names,
    with_region,
)
from tests.browser import chromium, valid_charts, wait_until_drawn


def guide(basin, output=None, **options):
    return gpuens.guidance(basin.job(), output, year=2018, issue="11-20", **options)


def skill(hindcast, record):
    return hindcast_skill(*(xr.DataArray(v, dims="record_year") for v in (hindcast, record))).item()


def test_skill_is_the_squared_correlation_over_the_years_with_both():
    assert skill([2, 1, 3, 5, 4, np.nan], [1, 2, 3, 4, 5, 99]) == pytest.approx(0.8**2)


def test_a_negative_correlation_is_no_skill():
    assert skill([4, 5, 3, 1, 2], [1, 2, 3, 4, 5]) == 0


def test_skill_needs_five_years():
    assert np.isnan(skill([1, 2, 3, 4, np.nan], [1, 2, 3, 4, 5]))


def test_the_change_is_over_the_week_up_to_each_sites_latest_forecast():
    dates = pd.date_range("2020-01-01", periods=10)
    percent = np.tile(100.0 + np.arange(10) ** 2, (3, 1))
    percent[1, 9:], percent[2, 7:] = np.nan, np.nan
    forecasts = xr.Dataset(
        {
            "percent_of_normal": (("site", "issue"), percent),
            "exceedance_volume": (("site", "issue", "exceedance"), percent[..., None]),
            "status": (("site", "issue"), np.zeros(percent.shape, int)),
            "is_trend_unknown": (("site", "issue"), np.zeros(percent.shape, bool)),
        },
        {"issue": list(dates.strftime("%m-%d")), "date": ("issue", dates)},
    )
    summary = with_summary(forecasts)
    assert summary.latest.values.tolist() == ["01-10", "01-09", "01-07"]
    np.testing.assert_array_equal(summary.change, [81 - 4, 64 - 1, np.nan])


def test_each_day_is_that_days_forecast_and_its_skill_that_of_earlier_years(basin):
    result = guide(basin)
    assert result.issue.values[[0, -1]].tolist() == ["10-01", "11-20"]
    forecast = gpuens.forecast(basin.job(issues=["11-13", "11-20"]), 2018).isel(year=0)
    assert_same_bits(result.exceedance_volume.sel(issue=forecast.issue), forecast.exceedance_volume)
    np.testing.assert_allclose(result.change, forecast.percent_of_normal.diff("issue").squeeze())
    table = summary_table(result)
    assert (table.trend == "rising").tolist() == (table.change >= 3).tolist()

    past = basin.run(
        settings={"issues": ["11-20"], "years": [1996, 2017], "train_years": [1996, 2017]}
    )
    one = past.sel(site="beta").squeeze()
    one = one.where(one.status == 0, drop=True)
    expected = np.corrcoef(one.point, one.observed)[0, 1] ** 2
    assert result.skill.sel(site="beta", issue="11-20") == pytest.approx(expected, rel=1e-4)


def test_guidance_is_the_same_whatever_the_seed(basin):
    first, second = (guide(basin, seed=seed) for seed in (1, 2))
    assert_same_bits(first.exceedance_volume, second.exceedance_volume)
    pd.testing.assert_frame_equal(summary_table(first), summary_table(second), check_exact=True)


def test_revised_data_are_picked_up_and_later_data_are_not(basin):
    before = guide(basin)
    snow, volumes = basin.tables["station_daily"], basin.tables["seasonal"]
    snow.loc[snow.date >= "2017-11-10", ["swe_in", "precip_accum_in"]] *= 1.5
    volumes.loc[volumes.year >= 2018, "volume_kaf"] *= 3
    after = guide(basin)
    assert_same_bits(before.skill, after.skill)
    first, second = (result.exceedance_volume for result in (before, after))
    assert_same_bits(*(v.sel(issue=slice("10-01", "11-10")) for v in (first, second)))
    assert (
        second.sel(issue="11-20", exceedance=50) > first.sel(issue="11-20", exceedance=50)
    ).all()


@pytest.mark.slow
def test_every_product_has_its_numbers_and_the_notice(basin, tmp_path):
    official = tmp_path / "official.csv"
    official.write_text(
        "site_id,issue_date,volume_10,volume_50,volume_90\n=1+1,2017-11-01,90,120,160"
    )
    result = guide(with_awkward_names(basin), out := tmp_path / "out", official=official)
    site = result.sel(site=AWKWARD_IDS["beta"])
    assert site.official.sel(issue="11-01", exceedance=[90, 10]).values.tolist() == [90, 160]
    assert {path.name for path in out.iterdir()} == {"index.html", "sites", "summary.csv"}
    summary = pd.read_csv(out / "summary.csv")
    assert set(summary.notice) == {NOTICE}
    assert "'=1+1" in summary.site_id.tolist()

    book = out / "sites" / "_1_1.xlsx"
    daily = pd.read_excel(book, "Daily")
    np.testing.assert_allclose(daily.exceedance_70, site.exceedance_volume.sel(exceedance=70), 1e-5)
    cells = [cell for sheet in openpyxl.load_workbook(book) for row in sheet for cell in row]
    assert not [cell for cell in cells if cell.data_type == "f"]
    assert NOTICE in [cell.value for cell in cells]

    assert len(valid_charts(out / "index.html")) == 4
    with chromium(tmp_path / "profile") as browser:
        browser.get((out / "index.html").as_uri())
        browser.find_element(By.XPATH, "//td/button[.='=1+1']").click()
        wait_until_drawn(browser)
        figures = browser.find_elements(By.TAG_NAME, "figure")
        assert [NOTICE in figure.text for figure in figures] == [True] * 4
        assert browser.find_element(By.ID, "workbook").get_attribute("href") == book.as_uri()
        assert browser.find_elements(By.CSS_SELECTOR, "#daily path[aria-label*='(kaf): 160']")
        assert not [line for line in browser.get_log("browser") if line["level"] == "SEVERE"]


def test_official_forecasts_of_another_season_are_left_out(basin, tmp_path, caplog):
    (official := tmp_path / "official.csv").write_text(
        "site_id,issue_date,forecast_period,volume_10,volume_50,volume_90\n"
        "beta,2017-11-01,APR-SEP,90,120,160\n"
        "gamma,2017-11-01,APR-JUL,90,120,160\n"
    )
    medians = guide(basin, official=official).official.sel(issue="11-01", exceedance=50)
    np.testing.assert_array_equal(medians.sel(site=["beta", "gamma"]), [np.nan, 120])
    assert "At beta, the guidance is of April to July, but" in caplog.text


def test_a_table_keeps_its_own_issue_date(run, tmp_path):
    command = "guidance", AMERICAN_FORK, "--target", "flow_apr_sep", "-o", "out"
    status, printed, _ = run(*command, "--year", 1986, "--json", "--png", "plots")
    (site,) = json.loads(printed)["sites"]
    assert (status, site["issue_date"], site["change"]) == (0, "1986-04-01", None)
    assert len(list((tmp_path / "plots").glob("american_fork_*.png"))) == 3
    status, _, error = run(*command, "--year", 1990)
    assert status == 2
    assert "1990 do not reach" in error


def test_with_a_region_and_limited_years_it_is_still_the_forecast_and_the_hindcast(basin):
    basin.settings |= {"train_years": [1998, 2014], "years": [2005, 2010]}
    result = gpuens.guidance(with_region(basin).job(), year=2018, issue="10-25").sel(
        issue=["10-25"]
    )
    forecast = gpuens.forecast(basin.job(issues=["10-25"]), 2018).isel(year=0)
    assert_same_bits(result.exceedance_volume, forecast.exceedance_volume)
    past = basin.run(settings={"issues": ["10-25"], "years": [2005, 2014]})
    made = result.hindcast.dropna("record_year", how="all")
    assert_same_bits(made, past.point.where(past.status == 0))


def test_a_year_with_none_before_it_is_refused(basin):
    with pytest.raises(gpuens.InputError, match="No site has a forecast for 1996"):
        gpuens.guidance(basin.job(), year=1996, issue="10-03")


def test_a_site_that_fails_in_an_earlier_year_keeps_its_forecast(basin, monkeypatch, caplog):
    draw_cases = ensemble.draw_cases

    def faulty(cases, *arguments):
        sites, has_past = cases.inputs.sites, 2000 in cases.inputs.years[cases.folds.year]
        if "gamma" in sites or ("beta" in sites and has_past):
            raise FloatingPointError
        return draw_cases(cases, *arguments)

    run = partial(gpuens.guidance, basin.job(method="ols"), year=2018, issue="10-05")
    expected = run().isel(site=[0, 1])
    monkeypatch.setattr(ensemble, "draw_cases", faulty)
    result = run()
    assert_same_bits(result.exceedance_volume[:2], expected.exceedance_volume)
    assert_same_bits(result.status[:2], expected.status)
    is_lost = (expected.site == "beta") & (expected.record_year == 2000)
    assert_same_bits(result.hindcast[:2], expected.hindcast.where(~is_lost))
    assert list(json.loads(result.attrs["failed_sites"])) == ["gamma"]
    assert "year 2000, failed: FloatingPointError" in caplog.text
