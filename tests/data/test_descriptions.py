"""What `check` says of each file's layout, and of how its values were dated."""

import json

import pytest


@pytest.mark.parametrize(
    ("text", "layout", "dating"),
    [
        ("site,name\na,b", "ordinary table", None),
        ("wy,q_kaf\n2001,1\n2003,2", "ordinary table", "year water 2001 2003"),
        ("date,q_kaf\n2001-12-31,1\n2002-12-31,2", "ordinary table", "year calendar 2001 2002"),
        ("date,q\n2001-04-01,1\n2001-04-02,2", "table", "day calendar 2001-04-01 2001-04-02"),
        ("wy,month,day,q\n2001,10,2,1", "table", "day water 2000-10-02 2000-10-02"),
        ("year,Oct,Jan,May\n2001,1,2,3", "for each month", "month water 2000-10 2001-05"),
        ("date,swe_in\n2001-03-31,1\n2001-04-30,2", "table", "day calendar 2001-03-31 2001-04-30"),
        ("site,2001,2002,2003\na,1,2,3", "for each year", "year water 2001 2003"),
        ("issue_date,f50\n2000-12-01,1\n2001-04-01,1", "table", "year water 2001 2001"),
        ("SEAS YR ANOM\nOND 2000 1\nNDJ 2000 2", "by season", "month calendar 2000-12 2001-01"),
    ],
)
def test_one_file(run, tmp_path, text, layout, dating):
    (tmp_path / "t.txt").write_text(text)
    found = json.loads(run("check", "t.txt", "--json")[1])
    assert found["layout"].endswith(layout)
    assert (found["dating"] and " ".join(list(found["dating"].values())[:4])) == dating


def test_a_file_that_cannot_be_dated_is_still_shown(run, tmp_path):
    (tmp_path / "t.csv").write_text("year,month,day,flow\n2001,2,30,3")
    status, out, log = run("check", "t.csv")
    assert (status, "flow" in out, "Dated" in out) == (0, True, False)
    assert "no such day" in log


def test_an_assumed_kind_of_year_is_shown_with_its_remedy(run, tmp_path):
    (tmp_path / "t.csv").write_text("year,Nov,Jan,Oct\n2001,1,2,3")
    _, out, log = run("check", "t.csv")
    assert "in calendar years, 2001-01 to 2001-11" in out
    assert "::last_month=10" in log
    assert "in water years, 2000-11 to 2001-10" in run("check", "t.csv::last_month=10")[1]


def test_each_file_of_a_job(case, run):
    case("psl-own-missing-code")
    out = " ".join(run("check", "job.toml")[1].split())
    assert "volumes.csv: ordinary table, dated by year, in water years, 1996 to 2020." in out
    assert "gyre.data: NOAA PSL index, dated by month, in calendar years, 1995-01 to 2020-12" in out
    files = json.loads(run("check", "job.toml", "--json")[1])["files"]
    assert [file["dating"]["step"] for file in files] == ["year", "month"]
