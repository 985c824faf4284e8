import numpy as np
import pytest

from gpuens.predictors.correlation import correlate, mean_z_score
from tests.predictors.batches import one_case

NAN = np.nan


def test_pearsons_r_mean_and_std_use_only_training_years_that_have_both():
    cases, series = one_case([1, 3, 2, 4, 50, NAN, -99], [2, 4, 6, 8, NAN, 70, 99])
    fit = correlate(series, cases.train, cases.target)
    assert (fit.years.item(), fit.mean.item()) == (4, 5)
    assert fit.std.item() == pytest.approx(5**0.5)
    assert fit.r.item() == pytest.approx(0.8)


def test_r_is_zero_where_the_column_or_the_target_is_constant():
    cases, series = one_case([1, 2, 4, 0], [0.1, 0.1, 0.1, 7], [NAN, NAN, NAN, 7])
    fit = correlate(series, cases.train, cases.target)
    assert (fit.r.tolist(), fit.std.tolist()) == ([[0, 0]], [[1, 1]])
    assert not fit.varies.any()
    cases, series = one_case([0.1, 0.1, 0.1, 0], [1, 2, 4, 7])
    assert correlate(series, cases.train, cases.target).r.item() == 0


def test_an_index_is_sum_of_w_z_over_sum_of_abs_w_for_the_columns_that_report():
    # The z-scores are -1, 1, none, none, 2 and 1, -1, 0, none, -4.
    second = 10 + np.array([1, -1, 0, NAN, -4])
    cases, series = one_case([1, 2, NAN, NAN, 0], [0, 2, NAN, NAN, 3], second)
    fit = correlate(series, cases.train, cases.target)
    index = mean_z_score(series, fit, np.array([[3.0, -1.0]]))
    np.testing.assert_allclose(index, [[-1, 1, 0, NAN, (3 * 2 + 4) / 4]])
