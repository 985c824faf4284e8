"""The methods' distributions for one fold, before any member is drawn from them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from gpuens.models import bootstrap
from gpuens.models.blend import Blend
from gpuens.models.huber import Fear, KansasCity, Portland
from gpuens.models.ols import OrdinaryLeastSquares, Prediction
from gpuens.models.subset_regressions import MAX_EXTRAPOLATION, RIDGE, SHARPNESS_PER_YEAR
from tests.predictors.batches import last_year_of, one_case, table_inputs

N = 19  # training years, so that Weibull's deciles are the 2nd and the 18th values
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(2, N + 1))
Y = (10 + 2 * X[0] + X[1] + RANDOM.normal(size=N + 1)) ** 2
SLOPE, INTERCEPT = np.polyfit(X[0, :N], Y[:N], 1)
LINE = INTERCEPT + SLOPE * X[0]
RSS = ((Y - LINE)[:N] ** 2).sum()


def bounds_of(method):
    """How far the bounds lie from a forecast that is the straight line's."""
    result = method.forecast(one_case(Y, X[0])[0])
    assert result.point.item() == pytest.approx(LINE[N])
    return result.bounds[0] - LINE[N]


def test_ols_bounds_are_t_times_the_standard_error_of_prediction():
    anomaly = X[0] - X[0, :N].mean()
    error = np.sqrt(RSS / (N - 2) * (1 + 1 / N + anomaly[N] ** 2 / (anomaly[:N] ** 2).sum()))
    assert bounds_of(OrdinaryLeastSquares()) == pytest.approx(
        stats.t.ppf([0.1, 0.9], N - 2) * error
    )


def test_portland_bounds_are_z_times_s_times_the_root_of_one_plus_one_over_n():
    error = np.sqrt(RSS / (N - 2) * (1 + 1 / N))
    assert bounds_of(Portland()) == pytest.approx(stats.norm.ppf([0.1, 0.9]) * error)


def test_fear_bounds_are_z_times_the_std_of_past_errors():
    assert bounds_of(Fear()) == pytest.approx(stats.norm.ppf([0.1, 0.9]) * np.sqrt(RSS / (N - 1)))


def test_kansas_city_bounds_are_the_deciles_of_past_forecasts_about_their_mean():
    assert bounds_of(KansasCity()) == pytest.approx(np.sort(LINE[:N])[[1, 17]] - Y[:N].mean())


@pytest.mark.parametrize("df", [3, 10, 100])
def test_the_mixture_of_normals_has_the_probabilities_of_students_t(df):
    prediction = Prediction(*np.array([[5.0], [2.0], [df]]), fitted=np.array([True]))
    mixture, values = prediction.mixture(one_case(Y)[0], "none"), np.linspace(-15, 25, 41)
    probabilities = stats.norm.cdf(values[:, None], mixture.centre, mixture.spread)
    np.testing.assert_allclose(
        np.average(probabilities, axis=1, weights=mixture.weight[0]),
        stats.t.cdf(values, df, 5, 2),
        atol=1e-4,
    )


def refitted_without_each_year(x, y):
    """Return the residuals of ridge fits that each omit a year, the prediction and its leverage."""
    basis, penalty = np.c_[np.ones(N + 1), x], np.diag([0] + [RIDGE] * x.shape[1])

    def estimate(row):
        others = np.setdiff1d(np.arange(N), row)
        inverse = np.linalg.inv(basis[others].T @ basis[others] + penalty)
        return basis[row] @ inverse @ basis[others].T @ y[others], basis[row] @ inverse @ basis[row]

    return [*(y[row] - estimate(row)[0] for row in range(N)), *estimate(N)]


@pytest.mark.parametrize(("before_season", "last_x"), [(False, 0.1), (True, 0.1), (False, 50)])
def test_blend_is_a_press_weighted_average_with_a_widened_residual_bootstrap(before_season, last_x):
    columns, y = X.copy(), np.sqrt(Y[:N])
    columns[:, N] = last_x, 0
    x = (columns.T - columns[:, :N].mean(axis=1)) / columns[:, :N].std(axis=1, ddof=1)
    x = np.clip(x, x[:N].min(axis=0) - MAX_EXTRAPOLATION, x[:N].max(axis=0) + MAX_EXTRAPOLATION)
    models = [refitted_without_each_year(x[:, subset], y) for subset in ([0], [1], [0, 1])]
    press = (np.array(models)[:, :N] ** 2).sum(axis=1)
    model_weight = press ** (-N * SHARPNESS_PER_YEAR)
    *residuals, prediction, leverage = np.average(models, axis=0, weights=model_weight)

    weight = 1 / (stats.rankdata(np.abs(y - residuals - prediction)) + N)
    bias = np.average(residuals, weights=weight)
    std = np.sqrt(np.average((residuals - bias) ** 2, weights=weight))
    excess_leverage = max(leverage - bootstrap.TYPICAL_LEVERAGE_OVER_YEARS / N, 0)
    scale = bootstrap.WIDENING + bootstrap.WIDENING_OVER_YEARS / N
    scale *= np.sqrt((1 + excess_leverage) / (1 + bootstrap.SMOOTHING**2))
    scale *= bootstrap.WIDENING_BEFORE_SEASON if before_season else 1

    inputs = replace(table_inputs(Y, columns), before_season=np.array([[before_season]]))
    result = Blend().forecast(last_year_of(inputs))
    mixture = result.mixture
    assert (excess_leverage > 0) == (last_x == 50)
    assert (result.point.item(), mixture.transform) == (pytest.approx(prediction), "sqrt")
    assert mixture.weight[0] == pytest.approx([*weight, 0])
    assert mixture.centre[0, :N] == pytest.approx(prediction + bias + scale * (residuals - bias))
    assert mixture.spread[0, :N] == pytest.approx(bootstrap.SMOOTHING * scale * std)
    assert result.errors[0] == pytest.approx([*residuals, 0])
