"""Each method against its definition, worked out here for one fold."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpuens
from tests.basins import AMERICAN_FORK

TABLE = pd.read_csv(AMERICAN_FORK)
COLUMNS = ["swe_apr1", "precip_spring", "precip_winter"]
SPANS = np.arange(4, 21) / 20
PAST, Y = TABLE[:-1], TABLE.flow_apr_sep[:-1].to_numpy()
X = ((TABLE[COLUMNS] - PAST[COLUMNS].mean()) / PAST[COLUMNS].std()).to_numpy()


def forecast_of_1986(method):
    data = {"table": AMERICAN_FORK, "target": "flow_apr_sep", "predictors": {"04-01": COLUMNS}}
    settings = {"method": method, "years": [1986, 1986], "members": 40_000}
    return gpuens.hindcast({"data": data, "hindcast": settings}).squeeze()


def unsaturated_gcv(fit, terms):
    usable = (np.floor(25 * SPANS + 1e-9) - 1 > terms) & (fit.df1 <= 0.7 * 25)
    return np.where(usable, fit.gcv, np.inf)


def test_knn_adds_the_residuals_of_the_five_nearest_years():
    fit = gpuens.local_fit(X[:-1], Y, X[-1:], span=SPANS)
    best = unsaturated_gcv(fit, 4).argmin()
    nearest = np.argsort(((X[:-1] - X[-1]) ** 2).sum(axis=1))[:5]
    values = fit.prediction[best] + (Y - fit.fitted[best])[nearest]
    got = forecast_of_1986("knn")
    shares = [np.isclose(got.volume, value, rtol=1e-6).mean() for value in values]
    assert sum(shares) == pytest.approx(1)
    assert shares == pytest.approx(60 / 137 / np.arange(1, 6), abs=0.01)
    assert (got.span, got.training_size) == (pytest.approx(SPANS[best]), 25)


def test_multimodel_pools_the_best_models_that_have_no_collinear_pair():
    models = []
    for subset in (list(s) for size in (1, 2, 3) for s in combinations(range(3), size)):
        if any(stats.pearsonr(X[:-1, i], X[:-1, j])[1] < 0.05 for i, j in combinations(subset, 2)):
            continue
        for degree, terms in ((1, len(subset) + 1), (2, [3, 6, 10][len(subset) - 1])):
            fit = gpuens.local_fit(X[:-1, subset], Y, X[-1:, subset], span=SPANS, degree=degree)
            models += zip(
                unsaturated_gcv(fit, terms), fit.prediction[:, 0], fit.sigma2, strict=True
            )
    gcv, centre, variance = np.array([m for m in models if m[0] <= 1.05 * min(models)[0]]).T
    weight = 1 / gcv / (1 / gcv).sum()
    got = forecast_of_1986("multimodel")
    assert len(gcv) > 1
    assert got.point == pytest.approx(weight @ centre)
    pooled = stats.kstest(
        got.volume, lambda v: stats.norm.cdf(v[:, None], centre, np.sqrt(variance)) @ weight
    )
    assert pooled.pvalue > 0.01


def test_climatology_is_the_other_years():
    got = forecast_of_1986("climatology")
    assert set(got.volume.values) == set(Y.astype(np.float32))
    assert got.point == pytest.approx(Y.mean())


def test_blend_is_calibrated_and_skilful_on_sites_it_has_never_seen(tmp_path):
    random = np.random.default_rng(5)
    x = random.normal(size=(3, 60 * 35))
    table = pd.DataFrame({"a": x[0], "b": x[1], "noise": x[2]})
    table["flow"] = (12 + 2 * x[0] + x[1] + random.normal(size=len(table))) ** 2
    table["site_id"], table["year"] = np.divmod(table.index, 35)
    table.assign(year=table.year + 1980).to_csv(tmp_path / "t.csv", index=False)
    archive = gpuens.hindcast(tmp_path / "t.csv", target="flow", members=500)
    scores = gpuens.verify(archive).sel(issue="all")
    assert 0.77 < scores.coverage < 0.85
    assert scores.nse > 0.77  # the true model's is 0.83
    weight = archive.predictor_weight.mean(["site", "issue", "year"])
    assert weight.sel(predictor="noise") < 0.6 < 0.9 < weight.sel(predictor="a")
