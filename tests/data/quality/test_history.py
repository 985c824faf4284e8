"""The range of a record's other years, and the gaps that part wrong values from the rest."""

import numpy as np
import pytest

from gpuens.data.quality.history import History, Range, beyond_gap

ANIMAS = [410.0, 95, 660, 280, 520, 330, 190, 450, 240, 610, 370, 150]


def test_a_short_or_skewed_history_widens_the_limits():
    # With 5 years the limits double. A high of 4 times the mean is twice the usual, and is squared.
    usual = Range(*np.array([[100.0, 100], [10, 1], [50, 25], [25, 5], [5, 5]]))
    np.testing.assert_allclose(usual.times_above(np.array([-400.0, 400])), [2, 0.5])
    np.testing.assert_allclose(usual.times_below(np.array([1.0, 1])), [5, 0.25])


@pytest.mark.parametrize("factor", [1000, 0.001])
@pytest.mark.parametrize("years", [[0], [3, 7], list(range(8, 24))])
def test_a_gap_finds_one_wrong_year_or_most_of_them(years, factor):
    values = np.array(2 * ANIMAS)
    values[years] *= factor
    assert np.flatnonzero(beyond_gap(values[None])).tolist() == years


@pytest.mark.parametrize(
    "values",
    [
        [1, 0.4, 0, 2, 50, 0.9, 0.1, 7, 0, 1.1, 0.02, 14, 0.6, 3],  # a desert river
        [30, 12, -4, 0.01, 55, 21, 0, 38, -9, 17],  # natural flow, which is computed
        [0, 0, 0, 0, 0, 0, 0, 0, 6],
    ],
)
def test_wet_deserts_and_flows_of_zero_or_less_have_no_gap(values):
    assert not beyond_gap(np.array([values], dtype=float)).any()


def test_the_first_years_judge_each_other_and_the_rest_only_look_back():
    values = np.array([[3.0, 5000, np.nan, 1, 4, 9, 2, 7]])
    counted = np.array([[True] * 5 + [False, True, True]])
    history, highs = History(values, values, counted, first_years=4), []
    for year in range(8):
        highs.append(history.range_for(year).high.item())
        history.add(year, values[:, year], values[:, year])
    assert highs == [4, 4, 4, 4, 3, 4, 4, 4]
