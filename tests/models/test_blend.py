import numpy as np
import pandas as pd
import pytest

import gpuens
from tests.basins import AMERICAN_FORK, METHODS, water_years

SITES, YEARS = 50, 30


def many_sites(tmp_path, columns, outcome):
    table = pd.DataFrame(columns).add_prefix("x").assign(y=outcome)
    table["site_id"], table["year"] = np.divmod(table.index, YEARS)
    table.assign(year=table.year + 1990).to_csv(tmp_path / "t.csv", index=False)

    def scores(method):
        run = gpuens.hindcast(tmp_path / "t.csv", target="y", method=method, members=400)
        return gpuens.verify(run).sel(issue="all")

    return scores


@pytest.mark.slow
@pytest.mark.parametrize("columns", [2, 18])
def test_pure_noise_has_no_skill_and_honest_bands(tmp_path, columns):
    noise = np.random.default_rng(2).normal(size=(SITES * YEARS, columns + 1))
    scores = many_sites(tmp_path, noise[:, 1:], 50 * np.exp(0.4 * noise[:, 0]))
    blend = scores("blend")
    assert -0.06 < 1 - blend.quantile_loss / scores("climatology").quantile_loss < 0.015
    assert 0.76 < blend.coverage < 0.85


@pytest.mark.slow
def test_many_related_columns_need_no_grouping(tmp_path):
    random = np.random.default_rng(4)
    snow, soil, luck = random.normal(size=(3, SITES * YEARS))
    stations = (10 + 2 * snow[:, None] + random.normal(size=(len(snow), 18))) ** 2
    scores = many_sites(tmp_path, np.c_[stations, soil], (12 + 2 * snow + soil + 0.7 * luck) ** 2)
    blend = scores("blend")
    assert blend.nse > 0.86  # the true model's is 0.91, and that of snow alone 0.73
    assert blend.quantile_loss < min(
        scores(name).quantile_loss for name in ("pcr", "zscore", "ols")
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_year_far_outside_the_record_gives_no_absurd_member(tmp_path, method):
    table = pd.read_csv(AMERICAN_FORK)[["year", "flow_apr_sep", "swe_apr1", "precip_winter"]]
    table.loc[25, ["swe_apr1", "precip_winter"]] = 5000.0
    table.to_csv(tmp_path / "t.csv", index=False)
    data = {"table": tmp_path / "t.csv", "target": "flow_apr_sep", "skip_checks": ["history"]}
    volume = gpuens.forecast({"data": data}, 1986, method=method).volume
    assert 0 <= volume.min() <= volume.max() <= 3.001 * 69.6
    if method == "blend":  # it limits the predictors, and so stays well clear of that ceiling
        assert volume.quantile(0.99) < 2 * 69.6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("first_monthly_year", [1996, pytest.param(2012, marks=pytest.mark.slow)])
def test_no_member_is_below_what_has_already_passed(basin, method, first_monthly_year):
    monthly = basin.tables["monthly"]
    monthly.loc[(monthly.year == 2016) & (monthly.month == 5), "volume_kaf"] *= 4
    basin.tables["monthly"] = monthly[monthly.year >= first_monthly_year]
    run = basin.run(method=method, settings={"issues": ["07-01"], "years": [2016, 2016]})
    passed = monthly.query("year == 2016 and 4 <= month <= 6").groupby("site_id").volume_kaf.sum()
    assert (run.volume.squeeze().min("member").values.astype(float) >= passed).all()


def test_autumns_first_snow_hardly_moves_the_forecast_or_its_training_years(basin):
    """One short record has October snow that matches the outcomes by luck, and then a big storm."""
    snow, seasonal = basin.tables["station_daily"], basin.tables["seasonal"]
    year, is_october = water_years(snow.date), snow.date.dt.month == 10
    lucky = year.map(seasonal[seasonal.site_id == "beta"].set_index("year").volume_kaf) / 100
    snow.loc[is_october, ["swe_in", "precip_accum_in"]] = np.nan
    has_snow = is_october & (snow.station_id == "S1") & (year >= 2006) & (snow.date.dt.day >= 24)
    snow.loc[has_snow, "swe_in"] = lucky.where(year < 2020, 5.0)
    job = basin.job(issues=["10-24", "10-25"], years=[2020, 2020])
    run = gpuens.hindcast(job).sel(site="beta", year=2020)
    assert (run.predictor_weight.sel(predictor="swe") > 0).values.tolist() == [False, True]
    assert run.training_size.values.tolist() == [24, 24]
    before, after = run.volume.median("member").values
    assert after == pytest.approx(before, rel=0.05)
