import numpy as np
import pytest
from scipy import stats

from gpuens.simulation.autoregression import Autoregression, fit_autoregression


def test_persistence_is_the_lag_1_autocovariance_over_the_variance():
    model = fit_autoregression(np.array([1.0, 2, 3, 4, 5]))
    assert (model.mean, model.std**2, model.persistence) == pytest.approx((3, 2, 0.4))


def test_the_likelihood_with_a_gap_is_that_of_the_joint_normal():
    years = np.array([0, 1, 3])
    covariance = 4 * 0.5 ** abs(years - years[:, None])
    expected = stats.multivariate_normal([10] * 3, covariance).logpdf([9, 12, 8])
    series = np.array([9, 12, np.nan, 8])
    assert Autoregression(10, 2, 0.5).log_likelihood(series) == pytest.approx(expected)


def test_simulations_decay_from_the_last_value_to_the_mean():
    series = Autoregression(10, 2, 0.5).simulate(3, 20_000, seed=0, last=18)
    np.testing.assert_allclose(series.mean(axis=0), [14, 12, 11], atol=0.05)
    np.testing.assert_allclose(series.var(axis=0), [3, 3.75, 3.9375], rtol=0.04)
