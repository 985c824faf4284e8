import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

import gpuens
from gpuens import InputError
from gpuens.verification.significance import sign_test, skill_interval, skill_of_pairs


def test_skill_is_one_less_the_ratio_of_the_losses():
    np.testing.assert_allclose(skill_of_pairs(np.array([1.0, 4.0])), [[0, 0.75], [-3, 0]])


def test_the_sign_test_doubles_the_binomial_tail():
    p = 2 * (1 + 6) / 2**6  # five years won, and one lost
    np.testing.assert_allclose(sign_test(np.array([[0, 5], [1, 0]])), [[1, p], [p, 1]])


def test_archives_are_compared_by_the_fair_crps(basin):
    runs = {
        "ols": basin.run(method="ols", members=9),
        "climatology": basin.run(method="climatology"),
    }
    result = gpuens.compare(runs, by="site")
    for name, run in runs.items():
        expected = gpuens.verify(run, by="site").fair_crps
        np.testing.assert_allclose(result.score.sel(forecast=name), expected)
    yearly = [gpuens.verify(run, by="year").fair_crps[:-1] for run in runs.values()]
    pair = result.sel(forecast="ols", against="climatology", site="all")
    assert pair.years_better == (yearly[0] < yearly[1]).sum()
    assert pair.p_value == pytest.approx(binomtest(int(pair.years_better), 25).pvalue)
    assert 0 < pair.skill_low < pair.skill < pair.skill_high
    assert pair.sites_better == pair.sites == 3


def test_only_shared_cases_count_whatever_the_units(basin, tmp_path):
    archive = basin.run(validation="loo")
    gpuens.export(archive, tmp_path / "all.csv", "rodeo")
    table = pd.read_csv(tmp_path / "all.csv", dtype={"site_id": str}).sample(60, random_state=0)
    volumes = table.filter(like="volume")
    table = table.drop(columns=volumes.columns).join(1000 * volumes.add_suffix("_af"))
    table.to_csv(tmp_path / "some.csv", index=False)
    result = gpuens.compare([tmp_path / "some.csv", archive]).sel(issue="all")
    assert result.cases == 60
    assert result.attrs["measure"] == "quantile loss at 0.1, 0.5, 0.9"
    assert result.score[0] == pytest.approx(result.score[1].item(), rel=1e-6)
    assert (result.years_better == 0).all()
    assert (result.p_value == 1).all()


def test_copies_of_a_site_add_no_confidence(tmp_path):
    def interval(copies):
        values = np.random.default_rng(0).normal(100, 10, (3, 20))
        for name, column in zip("abo", values, strict=True):
            one = pd.DataFrame({"year": range(2000, 2020), "issue": "04-01", "volume_kaf": column})
            table = pd.concat([one.assign(site_id=f"s{n}") for n in range(copies)])
            table.to_csv(tmp_path / f"{name}.csv", index=False)
        result = gpuens.compare([tmp_path / "a.csv", tmp_path / "b.csv"], tmp_path / "o.csv")
        return result[["skill_low", "skill_high", "p_value"]].to_dataarray()[:, 0, 1, -1].values

    assert interval(50) == pytest.approx(interval(1))


def test_the_interval_holds_the_truth_as_often_as_it_says():
    random = np.random.default_rng(0)
    wetness = random.lognormal(0, 0.4, (1000, 20, 1))
    low, high = np.array(
        [skill_interval(years, 0)[:, 0, 1] for years in wetness * random.gamma(8, 1, (1000, 20, 2))]
    ).T
    assert 0.92 < np.mean((low < 0) & (high > 0)) < 0.97
    assert np.isnan(skill_interval(np.ones((4, 2)), 0)).all()


def test_drop10_pairs_with_leave_one_out(basin):
    runs = [basin.run(validation=validation) for validation in ("loo", "drop10")]
    result = gpuens.compare(runs).sel(issue="all")
    assert result.forecast.values.tolist() == ["blend (1)", "blend (2)"]
    assert result.cases == runs[1].point.notnull().any("repeat").sum()
    assert abs(result.skill[0, 1]) < 0.1


def test_what_cannot_be_compared_is_refused(basin):
    archive = basin.run()
    with pytest.raises(InputError, match="no issue in common"):
        gpuens.compare([archive.isel(issue=[0]), archive.isel(issue=[1])])
    with pytest.raises(InputError, match="differ on what was observed at 09361500 in 1996"):
        gpuens.compare([archive, archive.assign(observed=archive.observed * 2)])
    with pytest.raises(InputError, match="Give 2 to"):
        gpuens.compare([archive])
