"""Whether 999 is a code hangs on its own site's values, and on none that a forecast cannot know."""

from typing import get_args

import numpy as np
import pandas as pd
import pytest

from gpuens.data.climate import index_by_month
from gpuens.data.external_forecasts import read_forecasts
from gpuens.data.files import TableSource
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.quality.codes import codes_in_folds, dated_ceilings, series_ceilings
from gpuens.data.quality.flags import Rule
from gpuens.data.quality.screen import Screen
from tests.data.reading import records_of, table_of

NAN = np.nan
YEARLY = "site,year,volume_kaf,x\n" + "".join(
    f"{site},{2001 + n},{value},{value}\n"
    for site, values in {"creek": (40, 999, 60), "river": (800, 999, 1200)}.items()
    for n, value in enumerate(values)
)


@pytest.mark.parametrize("key", ["table", "seasonal"])
def test_999_goes_on_a_creek_and_stays_on_a_river_in_the_same_file(tmp_path, key, caplog):
    (tmp_path / "t.csv").write_text(YEARLY)
    records = read_records(load_job({"data": {key: tmp_path / "t.csv", "target": "volume_kaf"}}))
    for name in {"outcome", "predictor_table"} & set(records):
        np.testing.assert_array_equal(records[name].sel(year=2002).squeeze(), [NAN, 999])
    assert records.attrs["screened"]["t.csv: volume_kaf"] == {
        "missing-value codes": 1,
        "of which 999 at creek": 1,
        "999 kept as true at river": 1,
    }
    assert "999 kept as true at river" in caplog.text


def test_a_dated_value_is_judged_by_the_earlier_ones_of_its_year():
    record = np.array([[2, 4, 6, 8, 1e6], [NAN, 100, 10, NAN, 1e6]]).T[:, None]
    cells = np.array([0, 0, 3]), np.zeros(3, int), np.array([0, 1, 1])
    record[cells] = NAN
    # Nothing earlier; 5 times the median of the year before; 1.5 times this year's 100.
    assert dated_ceilings(record, cells, 5).tolist() == [0, 35, 150]


def test_a_series_is_judged_by_its_sites_earlier_rows():
    values, site = np.array([7, NAN, 2, 1e6, 500]), np.array([0, 0, 0, 0, 1])
    assert series_ceilings(values, site, np.array([2, 3, 1, 4, 1]))[1] == 70
    days = np.arange(41)
    assert series_ceilings(np.append(np.ones(40), NAN), 0 * days, days)[-1] == 1.5


@pytest.mark.parametrize(
    ("role", "column"), [("daily_flow", "flow_cfs"), ("monthly", "volume_kaf")]
)
@pytest.mark.parametrize("is_repeated", [False, True])
def test_a_flows_code_hangs_on_no_other_site_day_or_year(basin, role, column, is_repeated):
    table = basin.tables[role]
    table[column] = 5000.0
    when = table.date if "date" in table else pd.to_datetime(table[["year", "month"]].assign(day=1))
    table.loc[(table.site_id == "beta") & when.between("2009-10-01", "2010-02-01"), column] = 20
    table.loc[when == "2010-02-01", column] = 999
    if is_repeated:
        basin.tables[role] = pd.concat([table, table[when == "2010-02-01"]])
    found = (records_of(basin)[role] == 999).any(["year", "day" if "date" in table else "month"])
    assert found.values.tolist() == [site != "beta" for site in found.site]


def test_a_series_keeps_999_only_at_the_site_that_had_reached_that_size(basin, tmp_path):
    rows = {"beta": (30, 999, 2000), "gamma": (900, 999, 30)}
    dates = "2010-01-15", "2010-01-31", "2010-02-15"
    table = [(site, *row) for site in rows for row in zip(dates, rows[site], strict=True)]
    series = {"x": {"file": tmp_path / "x.csv", "max_age_days": 30}}
    pd.DataFrame(table, columns=["site", "date", "x"]).to_csv(series["x"]["file"], index=False)
    values = read_records(load_job(basin.job() | {"series": series}))["series x"]
    assert values.sel(site=list(rows), year=2010, issue="02-01").values.tolist() == [30, 999]


def test_a_forecast_of_999_is_judged_by_all_of_its_sites_levels(tmp_path):
    rows = "creek,2001-04-01,10,999,30\nriver,2001-04-01,800,999,1200\n"
    (tmp_path / "f.csv").write_text("site,issue_date,q10,q50,q90\n" + rows)
    forecasts = read_forecasts(TableSource(tmp_path / "f.csv"), None)
    np.testing.assert_array_equal(forecasts["quantile"][:, 0, 0, 1], [NAN, 999])


def test_hydromets_code_is_screened_and_counted(case, scored, run):
    case("hydromet-998877")
    assert scored("flow.csv") == (4, pytest.approx(0, abs=1e-6))
    log = run("verify", "forecasts.csv", "--observed", "flow.csv")[2]
    assert "Screened flow.csv: tansy_qu_cfs (missing-value codes: " in log


@pytest.mark.parametrize("key", ["table", "seasonal"])
@pytest.mark.parametrize("code", [-9, -88, -99, -9998])
def test_a_negative_code_stays_only_at_a_site_that_goes_that_low(tmp_path, key, code):
    sites = {"creek": (-0.5, code, 60), "losing": (0.6 * code, code, 60)}
    rows = [f"{id},{2001 + n},{v},{v}\n" for id in sites for n, v in enumerate(sites[id])]
    (tmp_path / "t.csv").write_text("site,year,volume_kaf,x\n" + "".join(rows))
    records = read_records(load_job({"data": {key: tmp_path / "t.csv", "target": "volume_kaf"}}))
    np.testing.assert_array_equal(records["outcome"].sel(year=2002), [NAN, code])
    assert records["may_be_code"].sel(year=2002).all()


def test_a_held_out_year_cannot_vouch_for_a_negative_code():
    values, train = np.array([-60.0, -99, 500]), np.array([[1, 1, 1], [0, 1, 1]], bool)
    assert codes_in_folds(values, values == -99, train)[:, 1].tolist() == [False, True]


def test_a_dated_negative_code_is_judged_by_its_sites_earlier_values(basin):
    table = basin.tables["monthly"]
    table.loc[(table.year == 2010) & (table.month == 2), "volume_kaf"] = -99
    for site, year in (("beta", 2005), ("gamma", 2012)):
        table.loc[(table.site_id == site) & (table.year == year), "volume_kaf"] = -50
    job = basin.job()
    job["data"]["skip_checks"] = list(get_args(Rule))
    found = (read_records(load_job(job))["monthly"] == -99).any(["year", "month"])
    assert found.site[found].values.tolist() == ["beta"]


@pytest.mark.parametrize(
    ("earlier", "is_true"), [((-2, 3), False), ((-2, 20), True), ((2, 20), False)]
)
def test_an_index_keeps_a_negative_code_that_is_within_its_swings(tmp_path, earlier, is_true):
    months = pd.period_range("2000-01", periods=41, freq="M")
    table = pd.DataFrame({"date": months, "index": [*earlier * 20, -9.9]}).to_csv(index=False)
    assert (
        index_by_month(table_of(tmp_path, table, key=("date",)), Screen()).min() == -9.9
    ) == is_true


def test_a_code_among_forecasts_is_said(tmp_path, caplog):
    (tmp_path / "f.csv").write_text("issue_date,q10,q90\n2001-04-01,-99,80\n2002-04-01,-3,90\n")
    found = read_forecasts(TableSource.parse(tmp_path / "f.csv"), None)["quantile"]
    np.testing.assert_array_equal(found.sel(level=0.1).squeeze(), [NAN, -3])
    assert "of which -99" in caplog.text
