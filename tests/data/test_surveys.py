import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuens
from gpuens.data.quality.outages import stored_outages
from tests.data.reading import readings_of

NAN = np.nan
ISSUES = ["03-31", "04-01", "04-30", "05-01"]


@pytest.mark.parametrize(
    "text",
    [
        "date,swe_in\nMar 2001,1\nApr 2001,2\n",
        "month,swe_in\n2001-03,1\n2001-04,2\n",
        "year,month,swe_in\n2001,3,1\n2001,4,2\n",
        "water_year,Feb,Mar,Apr\n2001,,1,2\n",
    ],
)
def test_a_bare_month_is_taken_at_its_end_unless_a_setting_says(tmp_path, text, caplog):
    (tmp_path / "swe.csv").write_text(text)
    found = readings_of(tmp_path, "swe.csv", ISSUES, units={"swe": "in"})
    assert_allclose(found[:, 0], [NAN, 1, 1, 2])
    assert "Add ::readings=start" in caplog.text
    for edge, expected in ("start", [1, 2, 2, NAN]), ("end", [NAN, 1, 1, 2]):
        found = readings_of(tmp_path, f"swe.csv::readings={edge}", ISSUES, units={"swe": "in"})
        assert_allclose(found[:, 0], expected)


def test_a_survey_dated_the_first_is_used_that_day_and_a_daily_reading_is_not(tmp_path, caplog):
    (tmp_path / "s.csv").write_text("date,swe_in\n2001-03-01,1\n2001-04-01,2\n")
    assert_allclose(readings_of(tmp_path, "s.csv", ISSUES)[:, 0], [1, 2, 2, NAN])
    assert "taken as that morning's" in caplog.text
    (tmp_path / "s.csv").write_text("date,swe_in\n2001-04-01,2\n2001-04-02,2\n2001-04-03,2\n")
    assert np.isnan(readings_of(tmp_path, "s.csv", ISSUES)).all()


def test_another_stations_half_months_do_not_bring_a_month_forward(tmp_path):
    rows = "A,2001-03-01,1\nA,2001-04-01,2\nB,2001-04-01,5\nB,2001-04-16,6\n"
    (tmp_path / "s.csv").write_text("station,date,swe_in\n" + rows)
    assert_allclose(readings_of(tmp_path, "s.csv::readings=end", ISSUES)[:, 0], [NAN, 1, 1, 2])


def test_a_later_pillow_does_not_change_what_the_surveys_gave(tmp_path):
    surveys = "date,swe_in\n" + "".join(f"{y}-03-01,1\n{y}-04-01,2\n" for y in (2001, 2002))
    pillow = "".join(f"{day:%F},0\n" for day in pd.date_range("2002-07-01", "2008-09-30"))
    for text in surveys, surveys + pillow:
        (tmp_path / "s.csv").write_text(text)
        assert_allclose(readings_of(tmp_path, "s.csv", ISSUES)[:, :2].T, [[1, 2, 2, NAN]] * 2)


def test_surveys_that_just_miss_the_issue_date_are_reported(tmp_path, caplog):
    (tmp_path / "s.csv").write_text("date,swe_in\n2001-03-03,1\n2001-04-03,2\n")
    assert readings_of(tmp_path, "s.csv", ["04-05"])[0, 0] == 2
    assert "a few days after" not in caplog.text
    assert np.isnan(readings_of(tmp_path, "s.csv", ["04-01"])).all()
    assert "a few days after 04-01" in caplog.text


@pytest.fixture
def courses(tmp_path):
    """Write a job of five courses for 25 years, less some surveys."""

    def job(without="year < 0"):
        random, years = np.random.default_rng(0), np.arange(1991, 2016)
        wetness = pd.Series(random.uniform(0.5, 1.5, len(years)), years)
        rows = pd.MultiIndex.from_product(
            [list("ABCDE"), years, [2, 3, 4, 5]], names=["station", "year", "month"]
        ).to_frame(index=False)
        noise = random.normal(1, 0.04, len(rows))
        rows["swe_in"] = 5 * rows["month"] * rows["year"].map(wetness) * noise
        first = pd.to_datetime(rows[["year", "month"]].assign(day=1))
        rows["date"] = first - pd.to_timedelta(random.integers(0, 6, len(rows)), "D")
        kept = rows.query(f"not ({without})")
        kept[["station", "date", "swe_in"]].to_csv(tmp_path / "snow.csv", index=False)
        (200 * wetness).rename("volume_kaf").rename_axis("year").to_csv(tmp_path / "flow.csv")
        return {
            "data": {"seasonal": f"{tmp_path}/flow.csv", "station_daily": f"{tmp_path}/snow.csv"},
            "hindcast": {"issues": ["03-01", "04-01", "04-20"], "members": 50},
        }

    return job


@pytest.mark.parametrize("method", ["blend", "zscore", "pcr"])
def test_courses_give_skill_all_month(courses, method):
    hindcast = gpuens.hindcast(courses(), method=method, backend="numpy")
    assert (gpuens.verify(hindcast)["crpss"] > 0.6).all()


def test_only_a_missed_survey_is_an_outage(courses):
    sound = gpuens.check(courses())
    assert sound.attrs["quality_flags"] == sound.attrs["outages"] == "[]"
    checked = gpuens.check(courses("year == 2015 and month == 4"))
    assert checked["has_predictor"].sel(year=2015).squeeze().values.tolist() == [True, False, False]
    (outage,) = stored_outages(checked.attrs)
    assert (outage.state, outage.first_issue_date) == ("lost", "2015-04-01")
    assert outage.last_date.startswith("2015-02-2")


@pytest.mark.parametrize("method", ["blend", "zscore", "pcr"])
def test_march_does_not_stand_in_for_a_missed_april(courses, method):
    job = courses("year == 2015 and month == 4")
    members = gpuens.hindcast(job, method=method, backend="numpy")["volume"].sel(year=2015)
    spread = members.std("member").squeeze().to_numpy()
    assert (spread[1:] > 4 * spread[0]).all()  # that of climatology
