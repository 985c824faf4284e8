from datetime import date

import numpy as np
import pytest
import xarray as xr

from gpuens.data import calendar

YEARS = np.array([2004, 2005])  # the first has 29 February


def dates(*texts):
    return np.array(texts, "datetime64[D]")


def ones_by_day():
    """Make (day, one site, year) with 1 on every day of `YEARS`."""
    daily = np.ones((calendar.DAYS, 1, 2))
    daily[365, :, 1] = np.nan
    return daily


def test_positions_count_from_october():
    months = [10, 11, 12, 1, 2, 3, 4, 5, 6, 7, 8, 9]
    assert calendar.month_position(months).tolist() == list(range(12))
    assert calendar.calendar_month(range(24)).tolist() == 2 * months
    assert calendar.issue_month_position("04-15") == 6


def test_november_2004_is_month_418_since_1970():
    assert calendar.months_from_calendar(2004, 11) == 418
    assert calendar.months_from_dates(dates("2004-11-30")) == 418
    assert calendar.months_since_1970(2005, 1) == 418
    assert calendar.year_and_month(np.array(418)) == (2005, 1)


@pytest.mark.parametrize(
    ("text", "year", "day"),
    [
        ("2003-10-01", 2004, 0),
        ("2004-01-01", 2004, 92),
        ("2004-09-30", 2004, 365),
        ("2005-09-30", 2005, 364),
        ("1905-10-01", 1906, 0),
        ("1969-12-31", 1970, 91),
    ],
)
def test_a_water_year_starts_on_1_october_and_is_named_for_its_end(text, year, day):
    assert calendar.year_and_day(dates(text)) == (year, day)
    assert calendar.water_year(date.fromisoformat(text)) == year


def test_dates_come_a_day_later_after_29_february():
    assert calendar.days_before(YEARS, 2, 28).tolist() == [150, 150]
    assert calendar.days_before(YEARS, 4).tolist() == [183, 182]


def test_lengths_of_months():
    lengths = calendar.days_in_months(np.array([2005, 2004, 2000, 1900]))
    assert lengths[:, 0].tolist() == [31, 30, 31, 31, 28, 31, 30, 31, 30, 31, 31, 30]
    assert lengths[4].tolist() == [28, 29, 29, 28]


def test_an_autumn_issue_date_is_in_the_calendar_year_before():
    archive = xr.Dataset(coords={"issue": ["12-15", "04-01"], "year": YEARS})
    expected = [dates("2003-12-15", "2004-12-15"), dates("2004-04-01", "2005-04-01")]
    np.testing.assert_array_equal(calendar.issue_dates(archive), expected)


def test_a_seasons_bounds_are_its_first_day_and_the_day_after_its_last():
    seasons = {"season_start": ("site", [4, 10]), "season_end": ("site", [7, 9])}
    bounds = calendar.season_bounds(xr.Dataset(seasons, {"year": [2005]}))
    expected = [[dates("2005-04-01", "2005-08-01")], [dates("2004-10-01", "2005-10-01")]]
    np.testing.assert_array_equal(bounds, expected)


def test_a_traces_months_are_labelled_by_water_year_and_calendar_month():
    labels = ["Y1-11", "Y1-09", "Y2-10", "Y2-04"]
    assert calendar.month_labels(np.array([1, 11, 12, 18])) == labels
    assert calendar.months_of(labels).tolist() == [1, 11, 12, 18]
    starts = calendar.month_starts(2005, labels)
    assert starts.astype(str).tolist() == ["2004-11", "2005-09", "2005-10", "2006-04"]


def test_monthly_sums_count_each_day_once():
    sums = calendar.monthly_sums(ones_by_day(), YEARS)
    np.testing.assert_array_equal(sums[:, 0], calendar.days_in_months(YEARS))


def test_day_151_is_in_february_only_in_a_leap_year():
    daily = 0 * ones_by_day()
    daily[151] = 5
    np.testing.assert_array_equal(calendar.monthly_sums(daily, YEARS)[4:6, 0], [[5, 0], [0, 5]])


@pytest.mark.parametrize(("missing", "october"), [(3, 31 * 2), (4, np.nan)])
def test_up_to_three_missing_days_take_the_mean_of_the_others(missing, october):
    daily = ones_by_day()
    daily[:missing], daily[30] = np.nan, 29  # 27 ones and a 29 have a mean of 2
    np.testing.assert_allclose(calendar.monthly_sums(daily, YEARS)[:2, 0, 0], [october, 30])


def test_a_seasonal_sum_needs_every_month_of_its_own_sites_season():
    monthly = np.tile(2.0 ** np.arange(12)[:, None, None], (1, 2, 2))
    monthly[1, :, 1] = np.nan
    sums = calendar.seasonal_sums(monthly, first=np.array([6, 0]), last=np.array([9, 2]))
    np.testing.assert_array_equal(sums, [[64 + 128 + 256 + 512] * 2, [1 + 2 + 4, np.nan]])
