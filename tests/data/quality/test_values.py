"""Faults in flows, series, climate and tables: what is named, left out and kept."""

import json

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from tests.basins import AMERICAN_FORK, assert_same_bits, with_own_gauge, with_region
from tests.data.reading import records_of


@pytest.fixture
def flows(basin):
    """The basin, without its stations."""
    del basin.tables["stations"], basin.tables["station_daily"]
    return basin


def change(table, where, factor):
    rows = table.astype({"date": str}) if "date" in table else table
    table.loc[rows.eval(where), table.columns[-1]] *= factor


def found(records):
    flags = records.attrs["quality_flags"][::-1]
    return [(f.site, f.input, f.date, f.last_date, f.rule, f.left_out) for f in flags]


def test_sound_records_have_no_flags(flows):
    assert found(records_of(with_region(flows))) == []


@pytest.mark.parametrize(
    ("role", "where", "factor", "flag"),
    [
        ("seasonal", "year == 1997", 1000, ("1997", None, "neighbours")),
        ("seasonal", "year == 2010", 0.1, ("2010", None, "neighbours")),
        ("monthly", "year == 2020 and month == 4", 1000, ("2020-04", None, "neighbours")),
        ("monthly", "year == 2009 and month == 1", 0.1, ("2009-01", None, "neighbours")),
        ("daily_flow", "date == '2020-04-20'", 1000, ("2020-04-20", None, "spike")),
        ("daily_flow", "date == '1996-01-09'", 0, ("1996-01-09", None, "drop")),
        ("daily_flow", "date >= '2020-01-10'", 35.3, ("2020-01-10", "2020-09-30", "unit_change")),
        ("daily_flow", "date >= '2019-10-01'", 0.028, ("2019-10-01", "2020-09-30", "unit_change")),
    ],
)
def test_a_wrong_flow_is_named_and_the_forecast_is_as_without_it(flows, role, where, factor, flag):
    def run(factor):
        change(flows.tables[role], f"site_id == 'beta' and {where}", factor)
        return flows.run(settings={"years": [2020, 2020]})

    faulty, missing = run(factor), run(np.nan)
    (stored,) = json.loads(faulty.quality_flags)
    assert (stored["site"], stored["input"], stored["left_out"]) == ("beta", role, True)
    assert (stored["date"], stored.get("last_date"), stored["rule"]) == flag
    assert_same_bits(faulty.volume, missing.volume)
    assert_same_bits(faulty.record, missing.record)


def test_a_month_in_acre_feet_is_found_by_its_history_and_leaves_its_season_unsummed(flows, caplog):
    del flows.tables["seasonal"], flows.tables["daily_flow"]
    change(flows.tables["monthly"], "site_id == 'beta' and year == 2015 and month == 4", 1000)
    records = records_of(flows)
    assert found(records) == [("beta", "monthly", "2015-04", None, "spike", True)]
    assert np.argwhere(records.outcome.isnull().values).tolist() == [[1, 19]]
    assert "site beta, monthly, 2015-04: " in caplog.text
    flows.data["skip_checks"] = ["spike", "history", "neighbours"]
    assert records_of(flows).outcome.sel(site="beta", year=2015) > 5000


def test_a_season_is_summed_from_its_gauge_without_the_wrong_day(flows):
    def outcome(factor):
        change(flows.tables["daily_flow"], "date == '2011-05-20'", factor)
        return records_of(flows).outcome

    with_own_gauge(flows)
    np.testing.assert_allclose(outcome(1000), outcome(np.nan), rtol=1e-12)


def test_a_change_of_unit_in_the_region_lasts_from_year_to_year(flows):
    change(
        with_region(flows).region["daily_flow"], "site_id == 'east' and date > '2018-03-01'", 1000
    )
    change(flows.region["seasonal"], "site_id == 'west' and year >= 2005", 1000)
    records = records_of(flows)
    assert [flag[:4] for flag in found(records)] == [
        ("west", "seasonal", "2005", "2020"),
        ("east", "daily_flow", "2018-03-02", "2018-09-30"),
        ("east", "daily_flow", "2018-10-01", "2019-09-30"),
        ("east", "daily_flow", "2019-10-01", "2020-09-30"),
    ]
    assert records.region_daily_flow.max() < 5000


def test_a_stuck_gauge_is_left_out_but_a_dams_steady_release_is_not(flows):
    flow = flows.tables["daily_flow"]
    is_may = flow.date.dt.month == 5
    flow.loc[is_may & (flow.site_id == "beta") & (flow.date > "2020"), "flow_cfs"] = 400.0
    flow.loc[is_may & (flow.site_id == "gamma"), "flow_cfs"] = 400.0
    assert found(records_of(with_own_gauge(flows))) == [
        ("beta", "daily_flow", "2020-05-16", "2020-05-31", "flat_line", True)
    ]


def test_a_flood_of_eight_times_the_record_is_only_suspect(flows):
    flow = with_own_gauge(flows).tables["daily_flow"]
    days = (flow.site_id == "beta") & flow.date.between("2013-09-10", "2013-09-15")
    flow.loc[days, "flow_cfs"] = [110, 400, 8 * flow.flow_cfs.max(), 6000, 2500, 900]
    assert [flag[-2:] for flag in found(records_of(flows))] == [("history", False)]


def test_a_sites_verdicts_do_not_hang_on_the_years_that_other_sites_bring(flows):
    seasonal = flows.tables["seasonal"]
    flows.tables["seasonal"] = seasonal[(seasonal.site_id != "beta") | (seasonal.year > 2010)]
    change(flows.tables["daily_flow"], "site_id == 'beta' and date == '2017-02-02'", 1000)
    together = records_of(flows).attrs["quality_flags"]
    flows.tables["sites"] = flows.tables["sites"].query("site_id == 'beta'")
    assert records_of(flows).attrs["quality_flags"] == together != []


@pytest.mark.parametrize(
    ("where", "factor", "flag"),
    [
        ("date == '2020-01-26'", 10, ("2020-01-26", None, "spike")),
        ("date >= '2020-01-12'", 1 / 25.4, ("2020-01-12", "2020-09-27", "unit_change")),
    ],
)
def test_a_wrong_row_of_a_series_is_as_a_missing_one(flows, where, factor, flag):
    def read(factor):
        change(flows.series["soil"], where, factor)
        return records_of(flows)

    weeks = pd.date_range("1995-10-01", "2020-09-30", freq="7D")
    soil = np.random.default_rng(0).uniform(220, 300, len(weeks))
    flows.series["soil"] = pd.DataFrame({"date": weeks, "soil": soil})
    faulty, missing = read(factor), read(np.nan)
    assert found(faulty) == [(None, "soil", *flag, True)]
    assert_same_bits(faulty["series soil"], missing["series soil"])


@pytest.mark.parametrize("kind", ["constant", "one value a year", "noise"])
def test_a_series_that_is_always_flat_or_always_jumps_loses_no_row(flows, kind):
    days = pd.date_range("2005-10-01", "2020-09-30")
    noise = np.random.default_rng(0).uniform(0, 100, len(days))
    soil = {"constant": 10.0, "one value a year": days.year - 1990.0, "noise": noise}[kind]
    flows.series["soil"] = pd.DataFrame({"date": days, "soil": soil})
    assert not any(left_out for *_, left_out in found(records_of(flows)))


def test_a_slipped_decimal_in_a_climate_index_is_left_out(flows):
    months = pd.date_range("1990-01-01", "2020-09-01", freq="MS")
    index = pd.DataFrame({"year": months.year, "month": months.month})
    index["oni"] = np.random.default_rng(0).normal(0, 0.8, len(index)).round(2)
    index.loc[months == "2015-12-01", "oni"] = -26.4
    job = flows.job()
    index.to_csv(flows.folder / "oni.csv", index=False)
    records = read_records(load_job(job | {"climate": {"oni": {"file": flows.folder / "oni.csv"}}}))
    assert found(records) == [(None, "oni", "2015-12", None, "spike", True)]
    assert abs(records["climate oni"]).max() < 4


@pytest.fixture
def fork(tmp_path):
    """A function that hindcasts Huber's table, with some years of one column changed."""

    def run(years=(), column="swe_apr1", values=(), copied=False):
        table = pd.read_csv(AMERICAN_FORK, index_col="year").drop(columns="flow_apr_jul")
        for year, value in zip(np.atleast_1d(years), np.atleast_1d(values), strict=True):
            table.loc[year, column] = value
            if copied:
                table.loc[year + 1, "flow_prev_apr_sep"] = value
        table.to_csv(tmp_path / "fork.csv")
        return gpuens.hindcast(tmp_path / "fork.csv", target="flow_apr_sep", members=20)

    return run


@pytest.mark.parametrize(
    ("year", "column", "value", "rule"),
    [
        (1986, "swe_apr1", 335, "neighbours"),
        (1986, "swe_apr1", 3.35, "neighbours"),
        (1961, "precip_fall", 13090, "history"),
        (1962, "flow_apr_sep", 379, "history"),
        (1978, "flow_prev_apr_sep", 99, "neighbours"),
    ],
)
def test_a_slip_in_a_table_is_as_a_blank(fork, year, column, value, rule):
    faulty = fork(year, column, value)
    (flag,) = json.loads(faulty.quality_flags)
    assert (flag["input"], flag["year"], flag["rule"]) == (column, year, rule)
    missing = fork(year, column, np.nan)
    assert_same_bits(faulty.volume.sel(year=missing.year), missing.volume)


def test_snow_that_has_all_but_melted_and_a_value_copied_down_are_named_and_kept(fork):
    assert fork().quality_flags == "[]"
    for years, values in (1986, 0.4), ([1980, 1981, 1982], [30.0] * 3):
        (flag,) = json.loads(fork(years, "swe_apr1", values).quality_flags)
        assert not flag["left_out"]


def test_a_held_out_outcome_cannot_vouch_for_a_training_year(fork):
    plain, vouched = (fork([1962, 1980], "flow_apr_sep", [300, held]) for held in (55.5, 130))
    assert plain.record.sel(record_year=1962).isnull()
    assert vouched.record.sel(record_year=1962) == 300
    assert_same_bits(*(run.volume.sel(year=1980) for run in (plain, vouched)))


def test_a_held_out_outcome_cannot_vouch_for_another_years_copy(fork):
    plain, vouched = (
        fork([1975, 1970], "flow_apr_sep", [400, held], copied=True) for held in (28.3, 200)
    )
    assert_same_bits(*(run.volume.sel(year=1970) for run in (plain, vouched)))


def test_the_copy_of_a_wrong_outcome_is_withheld_with_it(fork):
    faulty, missing = (fork(1975, "flow_apr_sep", value, copied=True) for value in (52300, np.nan))
    assert_same_bits(faulty.volume.sel(year=missing.year), missing.volume)


def test_a_low_value_in_a_computed_column_shows_no_slipped_decimal(fork):
    values = np.random.default_rng(0).uniform(30, 90, 26) * np.where(np.arange(26) == 25, 0.03, 1)
    (flag,) = json.loads(fork(np.arange(1961, 1987), "swe_apr1", values).quality_flags)
    assert not flag["left_out"]


def test_a_wrong_observation_is_not_scored(fork, tmp_path, caplog):
    archive, observed = fork(), pd.read_csv(AMERICAN_FORK)[["year", "flow_apr_sep"]]
    observed.columns = ["year", "volume"]
    change(observed, "year == 1970", 1000)
    observed.to_csv(tmp_path / "wrong.csv", index=False)
    observed.query("year != 1970").to_csv(tmp_path / "blank.csv", index=False)
    scores = gpuens.verify(archive, tmp_path / "wrong.csv")
    assert "1970: 28,300, against 9.1 to 69.6 in other years (history; left out)" in caplog.text
    assert scores.crps.equals(gpuens.verify(archive, tmp_path / "blank.csv").crps)


def test_a_median_far_above_the_record_is_named_though_the_checks_are_off(flows, caplog):
    change(flows.tables["monthly"], "site_id == 'beta' and year == 2020 and month == 4", 1000)
    flows.data["skip_checks"] = ["spike", "neighbours"]
    gpuens.forecast(flows.job(), year=2020)
    assert "far above the largest volume on record at beta on 05-08" in caplog.text
