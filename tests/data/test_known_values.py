"""What one site's series is worth on an issue date."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuens.data import known_values as module
from gpuens.data.job import UserSeries
from gpuens.data.known_values import DatedRows, known_values

NAN = np.nan


def days_of(dates):
    return np.array(dates, "datetime64[D]").astype(np.int64)


def daily(dates, values=None, lag=1):
    days = days_of(dates)
    values = np.arange(1.0, len(days) + 1) if values is None else np.array(values, float)
    return DatedRows(days, days, days + lag, values)


def monthly(first, values):
    months = np.datetime64(first, "M") + np.arange(len(values))
    starts, after = (days_of((months + n).astype("datetime64[D]")) for n in (0, 1))
    return DatedRows(starts, after - 1, after, np.array(values, float))[~np.isnan(values)]


def revised(*rows):
    """Make rows from (date, known_on, value)."""
    dates, known, values = zip(*sorted(rows), strict=True)
    return DatedRows(days_of(dates), days_of(dates), days_of(known), np.array(values, float))


def assert_values(rows, expected, **settings):
    settings = UserSeries.model_validate({"file": "series.csv", **settings})
    found = known_values(rows, settings, days_of(list(expected))).values
    np.testing.assert_allclose(found, list(expected.values()))


MARCH = pd.date_range("2005-03-01", "2005-03-31")


def test_a_daily_value_is_usable_after_its_lag_and_lasts_a_week_past_the_next():
    assert_values(daily(MARCH), {"2005-03-01": NAN, "2005-03-02": 1, "2005-04-01": 31})
    assert_values(daily(MARCH), {"2005-04-08": 31, "2005-04-09": NAN})
    assert_values(daily(MARCH, lag=20), {"2005-04-01": 12, "2005-04-27": 31, "2005-04-28": NAN})


def test_a_monthly_value_lasts_until_the_next_is_a_week_late():
    rows = monthly("2004-11", [1, 2, 3])
    assert_values(rows, {"2005-01-31": 2, "2005-02-01": 3, "2005-03-07": 3, "2005-03-08": NAN})


def test_a_yearly_value_lasts_one_year_to_the_day():
    rows = daily(["2001-04-01", "2002-04-01", "2003-04-01", "2005-04-01"])
    assert_values(rows, {"2004-04-01": 3, "2004-04-02": NAN, "2005-04-02": 4})


def test_a_series_that_stops_each_summer_is_not_carried_through_it():
    weeks = [*pd.date_range("2004-01-01", periods=9, freq="7D"), "2005-01-01"]
    assert_values(daily(weeks), {"2004-03-11": 9, "2004-03-12": NAN, "2005-01-16": NAN})


def test_days_that_are_published_a_month_at_a_time_last_a_month():
    days = pd.date_range("2005-01-01", "2005-03-31")
    rows = revised(*((day, day + pd.offsets.MonthBegin(), day.day) for day in days))
    assert_values(rows, {"2005-03-31": 28, "2005-04-30": 31, "2005-05-08": NAN})


def test_a_greatest_age_counts_from_the_rows_last_day():
    assert_values(daily(MARCH), {"2005-04-02": 31, "2005-04-03": NAN}, max_age_days=2)
    assert_values(monthly("2005-01", [1]), {"2005-05-11": 1, "2005-05-12": NAN}, max_age_days=100)


def test_a_revision_counts_from_its_own_day_and_makes_nothing_newer():
    rows = revised(
        ("2005-03-01", "2005-03-02", 1),
        ("2005-03-01", "2005-03-05", 10),  # by then a later date is known
        ("2005-03-02", "2005-03-03", 2),
        ("2005-03-02", "2005-03-07", 20),
        ("2005-03-02", "2005-06-01", 200),
    )
    assert_values(rows, {"2005-03-02": 1, "2005-03-06": 2, "2005-03-07": 20, "2005-06-01": NAN})
    assert_values(rows, {"2005-03-04": 3, "2005-03-05": 12, "2005-03-07": 30}, sum_over="2 days")


def test_an_outlook_is_as_new_as_its_latest_issue():
    rows = revised(*(("2005-07-31", f"2005-0{month}-01", month) for month in (1, 2, 3)))
    assert_values(rows, {"2004-12-31": NAN, "2005-02-01": 2, "2005-04-07": 3, "2005-04-08": NAN})
    assert_values(rows, {"2005-03-03": 3, "2005-03-04": NAN}, max_age_days=2)


def test_a_window_ends_with_the_latest_usable_row():
    assert_values(daily(MARCH, lag=5), {"2005-03-15": 8 + 9 + 10}, sum_over="3 days")
    assert_values(daily(MARCH), {"2005-03-03": NAN, "2005-03-04": 2}, mean_over="3 Days")
    assert_values(daily(MARCH), {"2005-04-01": 16}, mean_over="1 month")
    rows = monthly("2004-08", [1, 2, 4, 8, 16, 32, 64])
    assert_values(rows, {"2005-03-01": 112, "2005-02-28": 56}, sum_over="3 months")
    assert_values(
        rows, {"2004-10-15": NAN, "2004-11-01": 4, "2005-01-01": 28}, sum_over="water year"
    )


def test_a_few_missing_days_take_the_others_mean_and_more_leave_no_value():
    for gaps, expected in ((3, 60), (4, NAN)):
        rows = daily(MARCH.delete(range(5, 5 + gaps)), [2] * (31 - gaps))
        assert_values(rows, {"2005-04-01": expected}, sum_over="30 days")
    assert_values(monthly("2005-01", [1, NAN, 3]), {"2005-04-01": NAN}, mean_over="3 months")


def test_irregular_rows_are_summed_or_averaged_as_they_are():
    rows = daily(["2005-02-20", "2005-03-02", "2005-03-13", "2005-03-29"])
    assert_values(rows, {"2005-04-01": 9}, sum_over="30 days")
    assert_values(rows, {"2005-04-01": 3}, mean_over="30 days")


def test_long_windows_are_the_same_when_taken_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(module, "ROWS_AT_ONCE", 7)
    expected = {f"2005-03-{day}": 5 * (day - 3) for day in range(10, 30)}
    assert_values(daily(MARCH), expected, sum_over="5 days")


@pytest.mark.parametrize("window", [{}, {"sum_over": "4 days"}, {"mean_over": "2 months"}])
@given(st.sets(st.tuples(st.integers(0, 60), st.integers(-9, 9)), min_size=1), st.integers(0, 70))
def test_rows_that_are_not_yet_usable_change_nothing(window, pairs, today):
    date, delay = np.array(sorted(pairs)).T
    rows = DatedRows(date, date, date + delay, np.sqrt(np.arange(len(date))))
    settings, days = UserSeries.model_validate({"file": "s.csv", **window}), np.arange(today + 1)
    usable = rows[rows.known <= today]
    expected = known_values(usable, settings, days)[0] if len(usable.value) else NAN
    np.testing.assert_array_equal(known_values(rows, settings, days)[0], expected)
