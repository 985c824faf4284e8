"""Whether 999 is a code hangs on its own site's values, and on none that a forecast cannot know."""

import numpy as np
import pandas as pd
import pytest

from gpuens.data.external_forecasts import read_forecasts
from gpuens.data.files import TableSource
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.quality.codes import dated_ceilings, series_ceilings
from tests.data.reading import records_of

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
