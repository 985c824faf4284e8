from math import nan

import numpy as np
import pytest

from gpuens.verification.arithmetic import divide_or_nan, pearson_correlation


def test_a_ratio_needs_a_positive_denominator():
    np.testing.assert_array_equal(divide_or_nan(-1, [0.5, 0, -2, nan]), [-2, nan, nan, nan])


def test_each_series_is_correlated_over_its_own_complete_pairs():
    series = [[2, 1, 3, 5, 4, 99], [5, nan, 3, nan, 1, 99]]
    assert pearson_correlation(series, [1, 2, 3, 4, 5, nan]) == pytest.approx([0.8, -1])


@pytest.mark.parametrize("series", [[0.1, 0.1, 0.1], [1, 2, nan], [nan, nan, nan]])
def test_a_constant_or_short_series_has_no_correlation(series):
    assert np.isnan(pearson_correlation(series, [1, 2, 4]))
    assert np.isnan(pearson_correlation([1, 2, 4], series))


def test_many_pairs_from_two_years_are_too_few():
    assert np.isnan(pearson_correlation([1, 2, 3, 4], [1, 1, 5, 5], n_years=2))
