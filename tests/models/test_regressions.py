"""ols, pcr and Huber's bounds, against the paper's table and against scikit-learn and SciPy."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression

import gpuens
from tests.backends.builds import NAMES
from tests.basins import AMERICAN_FORK, TABLE_METHODS

EXAMPLES = Path(__file__).parents[2] / "examples"
HUBER = EXAMPLES / "huber_1986.toml"
PORTLAND = np.array([47.23, 42.76, 50.00, 55.09])
PUBLISHED = {  # Huber (1990), Tables 2 and 3: the forecast, and the bounds below and above it
    "ols": ([44.39, 40.56, 53.82, 54.74], [22.34, 18.08, 16.06, 9.35], [22.33, 18.07, 16.07, 9.36]),
    "portland": (PORTLAND, [8.32] * 4, [8.32] * 4),
    "salt_lake_city": (PORTLAND, [15.62, 13.07, 10.81, 8.32], [15.27, 12.82, 10.64, 8.25]),
    "kansas_city": (PORTLAND, [17.86, 14.96, 13.70, 22.29], [16.68, 11.93, 9.18, 21.33]),
}


@pytest.mark.parametrize("backend", NAMES)
@pytest.mark.parametrize("method", PUBLISHED)
def test_hubers_table(method, backend):
    got = gpuens.forecast(HUBER, 1986, method=method, backend=backend).squeeze()
    point, (low, high) = got.point.values, got.bounds.values.T
    # Table 2 takes the lower decile as 16.02, where the paper's own data give 15.96.
    slip = 0.06 * np.array([0.5828, 0.4229, 0.2797, 0.1234]) * (method == "salt_lake_city")
    found = [point, point - low - slip, high - point]
    np.testing.assert_allclose(found, PUBLISHED[method], atol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ols", *TABLE_METHODS])
def test_members_have_the_stated_bounds(method):
    got = gpuens.forecast(HUBER, 1986, method=method, members=200_000).squeeze()
    np.testing.assert_allclose(
        (got.volume < got.bounds).mean("member"), [[0.1, 0.9]] * 4, atol=0.003
    )
    np.testing.assert_allclose((got.volume < got.point).mean("member"), 0.5, atol=0.004)


def test_fear_has_the_spread_of_the_january_equations_errors():
    past = pd.read_csv(AMERICAN_FORK)[:-1]
    issued = 0.16276 * past.flow_prev_apr_sep + 1.7071 * past.swe_jan1 + 0.55159 * past.precip_fall
    got = gpuens.forecast(HUBER, 1986, method="fear").squeeze().sel(issue="01-01")
    expected = stats.norm.ppf(0.9) * (past.flow_apr_sep - issued).std()
    assert float(got.bounds[1] - got.point) == pytest.approx(expected, abs=0.01)


def test_the_example_prints_the_five_side_by_side(capsys):
    runpy.run_path(str(EXAMPLES / "huber_bounds.py"))
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 7
    assert lines[2].split()[:5] == ["Fort", "Worth", "22.05", "44.39", "66.72"]


def test_hubers_methods_need_a_table(basin):
    with pytest.raises(gpuens.InputError, match="needs a table"):
        basin.run(method="portland")


@pytest.mark.parametrize(("second_effect", "components"), [(0.0, 1), (0.5, 2), (3.0, 1)])
def test_pcr_keeps_components_while_significant_and_of_sensible_sign(
    tmp_path, second_effect, components
):
    random = np.random.default_rng(3)
    common, contrast = random.normal(size=(2, 31))
    x = common[:, None] + 0.5 * np.outer(contrast, [1, 1, -1, -1]) + random.normal(0, 0.05, (31, 4))
    z = (x - x[:-1].mean(axis=0)) / x[:-1].std(axis=0, ddof=1)
    scores = PCA().fit(z[:-1]).transform(z)
    noise = random.normal(0, 0.3, 31)
    noise -= LinearRegression().fit(scores[:-1], noise[:-1]).predict(scores)
    y = 100 + scores[:, 0] + second_effect * scores[:, 1] + noise
    pd.DataFrame(x).add_prefix("x").assign(y=y, year=range(1990, 2021)).to_csv(
        tmp_path / "t.csv", index=False
    )

    got = gpuens.forecast(
        tmp_path / "t.csv", 2020, target="y", method="pcr", members=50_000
    ).squeeze()
    kept = scores[:, :components]
    model, df = LinearRegression().fit(kept[:-1], y[:-1]), 30 - components - 1
    leverage = 1 / 30 + (kept[-1] ** 2 / (kept[:-1] ** 2).sum(axis=0)).sum()
    scale = np.sqrt(((y - model.predict(kept))[:-1] ** 2).sum() / df * (1 + leverage))
    assert got.point == pytest.approx(model.predict(kept)[-1])
    assert stats.kstest(got.volume, stats.t(df, float(got.point), scale).cdf).pvalue > 0.01
