from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.models import local_regression
from tests.backends.builds import EVERY_BACKEND
from tests.basins import AMERICAN_FORK

LOCFIT = pd.read_csv(Path(__file__).with_name("locfit_american_fork.csv"))
RANDOM = np.random.default_rng(0)
X, Y, AT = RANDOM.normal(size=(30, 2)), RANDOM.normal(size=30), RANDOM.normal(size=(3, 2))


@pytest.fixture(params=EVERY_BACKEND)
def fit(request, monkeypatch):
    monkeypatch.setattr(local_regression, "choose_backend", lambda *_: request.param)
    return gpuens.local_fit


def test_equals_r_locfit(fit):
    table = pd.read_csv(AMERICAN_FORK)
    assert len(LOCFIT) == 62
    for case in LOCFIT.itertuples():
        x = table[case.predictors.split("+")]
        at = [[0.3, -0.2, 0.5][: x.shape[1]]]
        settings = {"span": case.span, "degree": case.degree, "kernel": case.kernel}
        got = fit((x - x.mean()) / x.std(), table.flow_apr_sep, at, **settings)
        np.testing.assert_allclose(
            [got.gcv, got.df1, got.df2, got.sigma2, *got.fitted[[0, -1]], *got.prediction],
            case[5:],
            rtol=1e-6,
            err_msg=str(case),
        )


def test_batches_broadcast_and_spans_keep_their_order(fit):
    spans = [1.5, 0.5, *np.linspace(0.6, 1, 40), 0.5]
    got = fit(X, np.stack([Y, 2 * Y])[:, None] * np.ones((2, 4, 1)), AT, span=spans)
    assert (got.prediction.shape, got.fitted.shape) == ((2, 4, 43, 3), (2, 4, 43, 30))
    assert got.gcv.shape == got.df1.shape == got.df2.shape == got.sigma2.shape == (2, 4, 43)
    for index in (0, 1, 41, 42):
        alone = fit(X, 2 * Y, AT, span=spans[index])
        np.testing.assert_allclose(got.prediction[1, 3, index], alone.prediction, atol=1e-10)
        assert got.gcv[1, 3, index] == pytest.approx(alone.gcv)


def test_a_constant_predictor_changes_nothing(fit):
    with_constant = fit(np.c_[X, np.full(30, 7)], Y, np.c_[AT, np.full(3, 7)], span=0.7)
    np.testing.assert_allclose(with_constant.prediction, fit(X, Y, AT, span=0.7).prediction)


def test_a_repeated_predictor_changes_nothing(fit):
    twice, once = (fit(X[:, c], Y, AT[:, c], span=0.7, degree=2) for c in ([0, 0], [0]))
    np.testing.assert_allclose(twice.prediction, once.prediction, atol=1e-8)
    assert twice.df1 == pytest.approx(once.df1)


def test_ties_that_fill_the_neighbourhood_are_averaged(fit):
    x = np.repeat([0.0, 1.0], 15)[:, None]
    got = fit(x, Y, [[0.0], [0.2], [0.5]], span=0.3)
    np.testing.assert_allclose(got.prediction, [Y[:15].mean(), Y[:15].mean(), Y.mean()])
    assert got.df1 == pytest.approx(2)


def test_a_fit_that_interpolates_has_infinite_gcv(fit):
    got = fit(X, Y, AT, span=0.07)
    np.testing.assert_allclose(got.fitted, Y)
    assert got.gcv == got.sigma2 == np.inf


@pytest.mark.parametrize(("scale", "shift"), [(1e-60, 0), (1e60, 0), (1, 1e6)])
def test_the_scale_and_origin_of_x_do_not_matter(fit, scale, shift):
    moved = fit(X * scale + shift, Y, AT * scale + shift, span=0.8, degree=2)
    plain = fit(X, Y, AT, span=0.8, degree=2)
    np.testing.assert_allclose(moved.prediction, plain.prediction, atol=1e-7)
    assert moved.df2 == pytest.approx(plain.df2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.where(np.arange(30) == 4, np.nan, Y)}, r"y\[4\] is nan"),
        ({"y": Y[:-1]}, r"not \(30, 2\), \(29,\)"),
        ({"x": X[:, 0]}, "must have shapes"),
        ({"x": np.ones((30, 9)), "at": np.ones((1, 9))}, "1 to 8 predictors"),
        ({"span": 0}, "span must be"),
        ({"degree": 3}, "1 or 2"),
        ({"kernel": "tricubic"}, "Did you mean 'tricube'"),
    ],
)
def test_bad_arguments_are_explained(change, message):
    with pytest.raises(gpuens.InputError, match=message):
        gpuens.local_fit(**{"x": X, "y": Y, "at": AT, "span": 1} | change)
