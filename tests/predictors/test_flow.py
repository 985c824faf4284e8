import numpy as np
import pytest
import xarray as xr

from gpuens.predictors.flow import DailyFlow, monthly_predictors, months_to_date
from tests.predictors.batches import with_gaps


def test_monthly_predictors_are_roots_of_the_months_that_are_over():
    monthly = np.array([4, 5, 7, 9, 11, 100, -16, 0, 0, 0, 0, 0.0])[None, :, None]
    predictors = monthly_predictors(monthly, months_over=np.array([0, 1, 4, 7]))
    np.testing.assert_equal(
        {name: values.ravel() for name, values in predictors.items()},
        {
            "flow_last_month": [np.nan, 2, 3, -4],
            "flow_october": [np.nan, 2, 2, 2],
            "flow_oct_feb": [np.nan, 2, 5, 6],
        },
    )


def test_months_to_date_are_those_of_the_season_or_else_those_since_october():
    monthly = np.array([4, 5, 7, 9, 11, 13, 1, 3, 999, 0, 0, 0.0])[None, :, None]
    records = xr.Dataset(
        {"monthly": (("site", "month", "year"), monthly), "season_start": ("site", [4])}
    )
    to_date = months_to_date(records, months_over=np.array([0, 2, 6, 7, 8]))
    np.testing.assert_equal(to_date.ravel(), [np.nan, 3, 7, 1, 2])


NOVEMBER, DECEMBER, JANUARY = 31, 61, 92  # the days that are over when each begins


def daily_flow(flow, days_over):
    """One site's flow from October on, whose season starts in November."""
    records = xr.Dataset(
        {
            "daily_flow": (("day", "site", "year"), np.array(flow, dtype=float)[:, None, None]),
            "season_start": ("site", [11]),
        },
        {"year": [2001]},
    )
    month_start = max(day for day in (0, NOVEMBER, DECEMBER, JANUARY) if day <= days_over)
    return DailyFlow(records, np.array([[days_over]]), np.array([[month_start]]))


def in_season(flow, days_over):
    predictors = daily_flow([999] * NOVEMBER + list(flow), NOVEMBER + days_over).season_predictors()
    return predictors["gauged_this_month"].item(), predictors["gauged_season_so_far"].item()


def test_gauged_predictors_are_roots_of_mean_flow_over_at_least_three_days():
    flow = [1] * 28 + [7, 7, 13, 999]
    assert in_season(flow, days_over=31) == pytest.approx((3, (55 / 31) ** 0.5))


def test_season_predictors_are_blank_until_a_day_of_the_season_is_over():
    assert np.isnan(in_season([4] * 8, days_over=0)).all()
    assert in_season([4] * 8, days_over=3) == (2, 2)
    assert in_season([4] * 8, days_over=1)[1] == 2


@pytest.mark.parametrize(("missing", "expected"), [(3, 2), (4, np.nan)])
def test_a_mean_flow_needs_70_percent_of_its_days(missing, expected):
    np.testing.assert_equal(in_season(with_gaps([4] * 10, range(missing)), 10), (expected,) * 2)


@pytest.mark.parametrize(
    ("days_over", "last_10_days", "october"), [(0, np.nan, np.nan), (4, 2, 2), (41, 3, 2)]
)
def test_winter_predictors_are_the_last_ten_days_and_october(days_over, last_10_days, october):
    predictors = daily_flow([4] * 31 + [9] * 10 + [999], days_over).winter_predictors()
    np.testing.assert_equal(
        {name: values.item() for name, values in predictors.items()},
        {"gauged_last_10_days": last_10_days, "gauged_october": october},
    )


@pytest.mark.parametrize(("days_over", "expected"), [(20, 2), (31, 2), (32, 3), (41, 3)])
def test_flow_to_date_starts_afresh_with_the_season(days_over, expected):
    assert daily_flow([4] * 31 + [9] * 10 + [999], days_over).to_date().item() == expected
