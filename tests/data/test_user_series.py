"""Reading [series.NAME]: its layouts, its sites and its dates."""

import numpy as np
import pandas as pd
import pytest

from gpuens import InputError
from gpuens.data.job import load_job
from gpuens.data.load import read_records

NAN = np.nan
ISSUES = ["03-01", "04-01", "04-08"]
LONG = "site_id,date,soil\n007,2005-03-31,1\nb,2005-03-31,2\nb,2005-04-07,3\nother,2005-03-31,9\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Read a series for the sites 007 and b, and return its values (site, issue) in 2005."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "flow.csv").write_text("year,007 (kaf),b (kaf)\n2004,1,2\n2005,3,4\n")

    def values(text, *, records=False, **keys):
        for name, content in (text if isinstance(text, dict) else {"soil.csv": text}).items():
            (tmp_path / name).write_text(content)
        job = {
            "data": {"seasonal": "flow.csv"},
            "hindcast": {"issues": ISSUES},
            "series": {"soil": {"file": "soil.csv"} | keys},
        }
        found = read_records(load_job(job))
        return found if records else found["series soil"].sel(year=2005).values

    return values


def rows(header, dates):
    return "\n".join([header, *(f"{date},{value}" for value, date in enumerate(dates, 1))])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (LONG, {}),
        (
            "Site;Date;Soil;t\nb;7/4/2005;3,0;5\nb;31/3/2005;2;5\n007;31/3/2005;1;5",
            {"column": "soil"},
        ),
        ("date,b,007,other\n2005-03-31,2,1,9\n2005-04-07,3,-9999,9\n", {}),
        (
            LONG.replace(",soil", ",variable,value")
            .replace("1,", "1,w,")
            .replace("07,3", "07,w,3"),
            {},
        ),
        (
            {"007.csv": "date,w\n2005-03-31,1", "b.csv": "date,w\n2005-03-31,2\n2005-04-07,3"},
            {"file": ["007.csv", "b.csv"]},
        ),
        (
            {"soil.csv": LONG.replace("007", "x"), "more.csv": "date,soil\n2005-03-31,1"},
            {"file": ["soil.csv", "more.csv::id=007"]},
        ),
        ({"s1.csv": LONG, "s2.csv": LONG}, {"file": "s*.csv"}),
    ],
)
def test_a_series_by_site_reads_the_same_in_any_layout(read, text, keys):
    np.testing.assert_array_equal(read(text, **keys), [[NAN, 1, 1], [NAN, 2, 3]])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("year,month,soil\n2005,2,1\n2005,3,2\n2005,4,3", {}),
        ("water_year,Oct,Feb,Mar,Apr\n2005,7,1,2,3", {}),
        (rows("month,soil", ["2005-02", "2005-03", "2005-04"]), {}),
        (rows("date,soil", ["2005-02-01", "2005-03-01", "2005-04-01"]), {}),
        (rows("date,soil", ["2005-02-15", "2005-03-16", "2005-04-16"]), {}),
        (rows("date,soil", ["2005-02-28", "2005-03-31", "2005-04-30"]), {}),
        (rows("year,month,day,soil", ["2005,2,1", "2005,3,1", "2005,4,1"]), {}),
        (rows("date,soil", ["2005-02-03", "2005-03-09", "2005-04-02"]), {"dated_by": "month"}),
        (rows("site_no,date,soil", ["9,2005-02", "9,2005-03"]), {"for_all_sites": True}),
    ],
)
def test_a_month_is_usable_once_it_is_over_however_it_is_labelled(read, text, keys):
    np.testing.assert_array_equal(read(text, **keys), [[1, 2, 2]] * 2)


def test_the_lag_of_a_month_counts_from_its_last_day(read):
    text = "year,month,soil\n2005,1,1\n2005,2,2\n2005,3,3"
    assert read(text, lag_days=8)[0].tolist() == [1, 2, 3]
    assert read(text, lag_days=9)[0].tolist() == [1, 2, 2]


def test_firsts_of_months_are_said_to_be_taken_for_months_unless_the_job_says_days(read, caplog):
    text = rows("date,soil", ["2005-02-01", "2005-03-01", "2005-04-01"])
    assert read(text, dated_by="day")[0, 1:].tolist() == [2, 3]
    assert not caplog.text
    read(text)
    assert "is taken as its whole month's" in caplog.text


@pytest.mark.parametrize(
    "dates",
    [["2005-01-29", "2005-03-01", "2005-04-01"], ["2003-04-01", "2004-04-01", "2005-04-01"]],
)
def test_a_sparse_date_stays_that_day(read, dates):
    assert read(rows("date,soil", dates))[0, 1:].tolist() == [2, 3]


def test_a_monthly_site_among_daily_ones_does_not_leak(read):
    days, months = (pd.date_range("2004-01-01", "2005-06-01", freq=step) for step in ("D", "MS"))
    table = pd.concat({"007": days.to_series().dt.day, "b": months.to_series().dt.month})
    table = table.rename_axis(["site_id", "date"]).rename("soil")
    for layout in (table, table.unstack(0)):
        assert read(layout.to_csv()).tolist() == [[28, 31, 7], [2, 3, 3]]


def test_a_year_is_usable_once_it_is_over(read):
    text = "2004,1\n2005,2"
    assert read("water_year,soil\n" + text)[0].tolist() == [1, 1, 1]
    assert read("calendar_year,soil\n" + text, lag_days=98)[0, 2] == 1
    assert read("year,soil\n" + text, file="soil.csv::last_month=3")[0].tolist() == [1, 2, 2]


def test_known_on_is_a_rows_first_usable_issue_date(read, caplog):
    text = "year,month,Known On,soil\n2005,2,2005-04-01,1\n2005,3,2005-04-09,2\n2005,4,,"
    np.testing.assert_array_equal(read(text)[0], [NAN, 1, 1])
    assert read(text.replace("Known On", "out"), known_on="out")[0, 1] == 1
    assert read("known_on,soil\n2005-03-01,1\n2005-04-01,2")[0].tolist() == [1, 2, 2]
    assert not caplog.text


def test_beside_known_on_the_lag_is_for_blanks_and_that_is_said(read, caplog):
    text = "date,known_on,soil\n2005-02-27,2005-03-01,1\n2005-04-02,,2"
    assert read(text, lag_days=6, max_age_days=40)[0].tolist() == [1, 1, 2]
    assert "follows 'known_on', and 'lag_days' only where it is blank" in caplog.text


def test_a_row_that_is_usable_before_it_is_over_is_used_and_that_is_said(read, caplog):
    assert read("year,month,known_on,soil\n2005,4,2005-03-21,5")[0, 1] == 5
    assert "line 2: [series.soil] has 1 row whose 'known_on' comes before" in caplog.text
    assert read("issue_date,soil\n2005-03-01,4\n2005-04-01,5", lag_days=0)[0].tolist() == [4, 5, 5]
    assert "lag_days = 0, so it uses a row on its own day" in caplog.text


def test_codes_are_screened_and_sites_without_values_are_named(read, caplog):
    records = read(LONG.replace(",1\n", ",-999\n").replace(",9\n", ",-999\n"), records=True)
    assert records.attrs["screened"] == {"soil.csv: soil": {"missing-value codes": 1}}
    assert "[series.soil] has no value for 1 site, which will do without it: 007" in caplog.text
    assert records.attrs["sha256"]["series.soil"] != read(LONG, records=True).sha256["series.soil"]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (LONG, {"column": "sol"}, "no column 'sol'. Did you mean 'soil'"),
        (LONG, {"known_on": "out"}, "no column 'out'"),
        ("date,top,deep\n2005-03-31,1,2", {}, "needs 'column'.* has: top, deep"),
        ("site_id,soil\nb,1", {}, "no column 'year'"),
        (
            LONG + "b,2005-03-31,5",
            {},
            "lines 3 and 6: the same record twice, with 'soil' as 2 and 5",
        ),
        (LONG.replace("04-07", "04-31"), {}, "line 4, column 'date'"),
        (LONG.replace(",3\n", ",wet\n"), {}, "line 4, column 'soil': 'wet' is not a number"),
        (LONG.replace("007", "7"), {}, "leading zeros"),
        ("site_id,date,soil\nx,2005-03-31,1", {}, "none of the job's sites.* for_all_sites = true"),
        (LONG, {"for_all_sites": True}, "has several places: 007, b, other"),
        (LONG.replace("2005", "1905"), {}, "no value on any issue date.* from 1905-04-01"),
        ("date,soil\n2005-03-31,NA", {"column": "soil"}, "no value for any of the job's sites"),
        ("date,known_on,soil\n2005-03-31,,1", {}, "line 2, column 'known_on': the date is missing"),
        ("year,soil\n2004,1\n2005,2", {}, "does not say when each is known.*::last_month="),
        (rows("date,soil", ["2004-01-01", "2005-01-01"]), {}, "first day of each year"),
        (
            {"a.csv": "date,w_mm\n2005-03-31,1", "c.csv": "date,w_in\n2005-04-07,1"},
            {"file": ["a.csv", "c.csv"]},
            "has values in in, mm",
        ),
        (
            {"soil.csv": LONG, "c.csv": "date,soil\n2005-04-07,1"},
            {"file": ["soil.csv", "c.csv"]},
            r"c\.csv: it names no site",
        ),
    ],
)
def test_a_bad_series_is_explained(read, text, keys, message):
    with pytest.raises(InputError, match=message):
        read(text, **keys)
