"""The user's series in a run: which methods take them, what they may know, and what they add."""

import json

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens import InputError
from tests.basins import (
    METHODS,
    SITES,
    TABLE_METHODS,
    YEARS,
    assert_same_bits,
    with_series,
)

REGRESSIONS = [method for method in METHODS if method != "climatology"]


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


def without_records(basin):
    basin.tables = {"seasonal": basin.tables["seasonal"]}
    return basin


def as_a_table(basin):
    table = basin.tables["seasonal"]
    noise = np.random.default_rng(0).lognormal(0, 0.3, len(table))
    basin.tables = {"table": table.assign(swe=table.volume_kaf * noise)}
    basin.data = {"target": "volume_kaf", "predictors": {"02-01": ["swe"]}}
    return basin


def straight_line(x, y, at, random):
    return np.polyval(np.polyfit(x[:, 0], y, 1), at[:, 0])


def error(archive):
    return float(abs(archive.volume.median("member") - archive.observed).mean())


@pytest.mark.parametrize(
    "method", ["zscore", *slow(*sorted(set(REGRESSIONS) - {"zscore"}), straight_line)]
)
@pytest.mark.parametrize("kind", [without_records, as_a_table, *slow(lambda basin: basin)])
def test_every_regression_learns_from_a_series(basin, kind, method):
    kind(basin).settings |= {"issues": ["02-01"], "years": [2012, 2020]}
    before = basin.run(method=method)
    del with_series(basin).series["soil"]
    basin.series["outlook"] = basin.series["outlook"].query("site_id != 'gamma'")
    after = basin.run(method=method)
    assert (after.predictor_weight.sel(predictor="outlook", site=SITES[:2]) > 0).all()
    assert error(after.sel(site=SITES[:2])) < 0.9 * error(before.sel(site=SITES[:2]))
    assert (after.status.sel(site="gamma") == before.status.sel(site="gamma")).all()


@pytest.mark.slow
def test_zscore_takes_a_series_as_an_element_beside_snow_and_precipitation(basin):
    basin.settings |= {"issues": ["02-01"], "years": [2020, 2020], "method": "zscore"}
    used = with_series(basin).run().predictor_weight.min(["site", "issue", "year"]).to_series()
    assert used.index[used > 0].tolist() == ["swe", "precip", "soil", "outlook"]


@pytest.mark.parametrize("method", TABLE_METHODS)
def test_hubers_methods_refuse_a_series(basin, method):
    with pytest.raises(InputError, match=rf"'{method}' takes no \[series\] predictors"):
        with_series(as_a_table(basin)).run(method=method)


@pytest.mark.parametrize("name", ["swe", "flow_october", "gauged_last_10_days"])
def test_a_series_may_not_have_another_predictors_name(basin, name):
    basin.series[name] = pd.DataFrame({"date": ["2005-01-30"], name: [1]})
    with pytest.raises(InputError, match=rf"\[series.{name}\]: another predictor has that name"):
        gpuens.check(basin.job())


def test_climate_comes_after_the_series_and_may_not_share_a_name(basin):
    job = with_series(without_records(basin)).job()
    (index := basin.folder / "index.csv").write_text("year,month,x\n2005,1,1")
    found = gpuens.check(job | {"climate": {"oni": {"file": index}}})
    assert found.predictor.values.tolist() == ["soil", "outlook", "oni"]
    with pytest.raises(InputError, match=r"\[climate.soil\]: another predictor"):
        gpuens.check(job | {"climate": {"soil": {"file": index}}})


@pytest.mark.parametrize("validation", ["retroactive", *slow("loo", "drop10")])
def test_a_row_that_is_not_yet_usable_changes_nothing(basin, validation):
    """A year's later rows are dropped or changed, and all of its earlier ones are revised."""
    basin.settings |= {"issues": ["02-01"], "years": [2020, 2020], "validation": validation}
    basin.settings["repeats"] = 30
    lagged, dated = with_series(without_records(basin)).series.values()
    dated["known_on"] = dated.date + pd.Timedelta(days=3)
    job = basin.job()
    job["series"]["outlook"]["mean_over"] = "30 days"
    before = gpuens.hindcast(job).volume

    lagged.loc[lagged.date >= "2020-02-01", "soil"] *= -40
    revisions = dated[dated.date > "2019-10-01"].assign(known_on=pd.Timestamp("2020-02-02"))
    basin.series["outlook"] = pd.concat(
        [dated[dated.known_on <= "2020-02-01"], revisions.assign(outlook=1.3 * revisions.outlook)]
    )
    basin.job()
    assert_same_bits(gpuens.hindcast(job).volume, before)
    basin.series["outlook"] = (
        basin.series["outlook"]
        .replace(pd.Timestamp("2020-02-02"), pd.Timestamp("2020-01-31") + pd.Timedelta(days=1))
        .drop_duplicates(["site_id", "date", "known_on"], keep="last")
    )
    basin.job()
    assert not np.array_equal(gpuens.hindcast(job).volume, before, equal_nan=True)


def test_a_series_of_past_outcomes_does_not_bring_a_held_out_one_back(basin):
    without_records(basin).settings |= {"years": [2010, 2010], "method": "ols"}

    def members():
        names = {"year": "water_year", "volume_kaf": "last_year"}
        basin.series["last_year"] = basin.tables["seasonal"].rename(columns=names)
        archive = basin.run()
        assert (archive.predictor_weight == 1).all()
        return archive.volume

    before = members()
    basin.tables["seasonal"].loc[basin.tables["seasonal"].year == 2010, "volume_kaf"] *= 5
    assert_same_bits(members(), before)


def monthly_series(basin, last_month):
    months = pd.period_range(f"{YEARS[0] - 1}-10", last_month, freq="M")
    values = np.random.default_rng(0).normal(size=len(months))
    basin.series["soil"] = pd.DataFrame({"month": months.astype(str), "soil": values})


def test_a_forecast_from_series_alone_stops_where_a_row_is_due(basin):
    monthly_series(without_records(basin), "2020-01")
    assert gpuens.forecast(basin.job(issues="daily", members=2), 2020).issue[-1] == "02-28"
    with pytest.raises(InputError, match=r"series_soil\.csv: the data for water year 2021 do not"):
        gpuens.forecast(basin.job(), 2021)


def test_a_tables_columns_stay_known_between_their_dates_as_far_as_the_series_reach(basin):
    monthly_series(as_a_table(basin), "2020-02")
    job = basin.job(issues=["01-15", "02-01", "03-15", "04-15"], method="ols")
    used = gpuens.forecast(job, 2020).predictor_weight.isel(site=0, year=0)
    assert used.values.tolist() == [[0, 1], [1, 1], [1, 1]]
    job["data"]["predictors"] = {}
    assert gpuens.forecast(job, 2020).predictor.values.tolist() == ["soil"]


def test_a_forecast_says_when_a_series_is_late_or_dead(basin, caplog):
    basin.tables = {role: basin.tables[role] for role in ("seasonal", "monthly")}
    monthly_series(basin, "2020-01")
    result = gpuens.forecast(basin.job(issues=["02-01", "03-01", "04-01"], method="ols"), 2020)
    assert result.predictor_weight.sel(predictor="soil")[0, :, 0].values.tolist() == [1, 1, 0]
    assert (
        "[series.soil] stale (last value 2020-01-31), in the forecast of 2020-03-01" in caplog.text
    )
    assert (
        "[series.soil] lost (last value 2020-01-31), in the forecast of 2020-04-01" in caplog.text
    )


def test_check_shows_ignored_columns_coverage_and_the_region(basin, run):
    basin.tables = {role: basin.tables[role].assign(note=1) for role in ("sites", "seasonal")}
    outlook = with_series(basin).series["outlook"].query("site_id != 'beta' and date.dt.month < 4")
    basin.series = {"outlook": outlook.assign(tavg_f=30)}
    basin.job()
    (job := basin.folder / "job.toml").write_text(
        '[data]\nsites = "sites.csv"\nseasonal = "seasonal.csv"\n'
        '[region]\nsites = "sites.csv"\nseasonal = "seasonal.csv"\n'
        '[series.outlook]\nfile = "series_outlook.csv"\ncolumn = "outlook"\n'
        '[hindcast]\nissues = ["02-01", "06-01"]'
    )
    printed = run("check", job)[1]
    for words in (
        "outlook: 2 of 3 sites, water years 2008-2020, 17% of the record",
        "never on 06-01",
        "Region: 3 sites, 3 with seasonal volumes (75 in all), 0 with flow to date",
        "3 also forecast",
        "seasonal.csv: note",
        "series_outlook.csv: tavg_f",
    ):
        assert words in printed
    found = json.loads(run("check", job, "--json")[1])
    assert found["series"]["outlook"]["sites_without"] == ["beta"]
    assert [file["ignored"] for file in found["files"]] == [["note"]] * 4 + [["tavg_f"]]


# What series add, at many made-up sites whose snow explains half of the variance


def made_up_job(folder, series, sites=150, years=range(1981, 2021)):
    """Make a table job with series, given as {name: (first year, weight of the other half)}."""
    random = np.random.default_rng(5)
    table = pd.MultiIndex.from_product([range(sites), years], names=["site_id", "year"])
    table = table.to_frame(index=False)
    snow, rest = random.normal(size=(2, len(table)))
    table = table.assign(swe=(10 + snow) ** 2, flow_kaf=(12 + snow + rest) ** 2)
    table.to_csv(folder / "table.csv", index=False)
    job = {"data": {"table": folder / "table.csv", "target": "flow_kaf"}, "series": {}}
    for name, (first_year, weight) in series.items():
        value = weight * rest + np.sqrt(1 - weight**2) * random.normal(size=len(table))
        rows = table[["site_id", "year"]].assign(month=3, value=value)[table.year >= first_year]
        rows.to_csv(folder / f"{name}.csv", index=False)
        job["series"][name] = {"file": folder / f"{name}.csv"}
    return job


def scores(folder, series, years):
    archive = gpuens.hindcast(made_up_job(folder, series), members=100).sel(year=years)
    low, high = archive.volume.quantile([0.1, 0.9], "member")
    return error(archive), float(((low <= archive.observed) & (archive.observed <= high)).mean())


@pytest.mark.slow
def test_a_short_record_helps_in_its_years_and_keeps_the_band_honest(tmp_path):
    short, covered, earlier = {"outlook": (2007, 0.85)}, slice(2007, None), slice(None, 2006)
    with_it, coverage = scores(tmp_path, short, covered)
    assert with_it < 0.75 * scores(tmp_path, {}, covered)[0]
    assert 0.76 <= coverage <= 0.84
    assert scores(tmp_path, short, earlier) == pytest.approx(scores(tmp_path, {}, earlier))


@pytest.mark.slow
@pytest.mark.parametrize("first_year", [1981, 2007])
def test_series_of_pure_noise_add_no_skill_and_cost_little(tmp_path, first_year):
    years, noise = slice(first_year, None), dict.fromkeys("abc", (first_year, 0))
    with_noise, coverage = scores(tmp_path, noise, years)
    assert 1 <= with_noise / scores(tmp_path, {}, years)[0] <= 1.05
    assert 0.76 <= coverage <= 0.84
