import numpy as np
import pytest

from gpuens.predictors.flow import gauged_predictors, monthly_predictors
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


def gauged(flow, days_over, month_start, season_start):
    days = (np.array([[day]]) for day in (days_over, month_start, season_start))
    predictors = gauged_predictors(np.array(flow, dtype=float)[:, None, None], *days)
    return predictors["gauged_this_month"].item(), predictors["gauged_season_so_far"].item()


def test_gauged_predictors_are_roots_of_mean_flow_over_at_least_three_days():
    flow = [999, 1, 1, 1, 7, 7, 13, 999]
    assert gauged(flow, days_over=7, month_start=6, season_start=1) == (3, 5**0.5)


def test_gauged_predictors_are_blank_until_a_day_of_the_season_is_over():
    assert np.isnan(gauged([4] * 8, days_over=5, month_start=0, season_start=5)).all()
    assert gauged([4] * 8, days_over=6, month_start=0, season_start=5) == (2, 2)


@pytest.mark.parametrize(("missing", "expected"), [(3, 2), (4, np.nan)])
def test_a_mean_flow_needs_70_percent_of_its_days(missing, expected):
    flow = with_gaps([4] * 10, range(missing))
    np.testing.assert_equal(gauged(flow, 10, 0, 0), (expected, expected))
