import json

import numpy as np
import pytest
from scipy import stats

import gpuens
from tests.products.diagnostics.fields import YEARS, planted


def test_check_shows_years_gaps_units_screening_and_sites_with_no_station(basin, run):
    basin.tables["sites"].loc[2, "latitude"] = 47.0
    basin.tables["seasonal"].loc[[3, 4, 9], "volume_kaf"] = -9999
    files = "\n".join(f'{role} = "{path.name}"' for role, path in basin.job()["data"].items())
    (basin.folder / "job.toml").write_text(f"[data]\n{files}")
    status, out, _ = run("check", basin.folder / "job.toml")
    assert status == 0
    for words in ("swe_in [in]", "1996-2020  1999-2000, 2005", "codes 3", "no station: gamma"):
        assert words in out
    found = json.loads(run("check", basin.folder / "job.toml", "--json")[1])["sites"]
    assert [site["stations"] for site in found.values()] == [5, 5, 0]
    assert found["09361500"]["gaps"] == [1999, 2000, 2005]
    columns = json.loads(run("check", basin.folder / "seasonal.csv", "--json")[1])["columns"]
    assert (columns["volume_kaf"]["count"], columns["site_id"]["least"]) == (72, "09361500")


def test_the_maps_agree_with_scipy_and_find_the_planted_box(tmp_path):
    field, flow = planted(tmp_path)
    result = gpuens.climate(tmp_path / "sst.nc", flow, site="follower", issue="01-01")
    december = field.sel(time=[f"{year - 1}-12-01" for year in YEARS]).sortby("lat").values
    volumes = result.observed.values
    expected = stats.pearsonr(december, volumes[:, None, None], axis=0)
    np.testing.assert_allclose(result.correlation, expected.statistic)
    np.testing.assert_allclose(result.p_value, expected.pvalue, rtol=1e-6)
    wettest = np.argsort(volumes)[-6:]
    np.testing.assert_allclose(result.wet, december[wettest].mean(axis=0) - december.mean(axis=0))
    assert result.attrs["box"].tolist() == [172.5, 192.5, 32.5, 42.5]
    assert 15 <= result.significant_after_correction.sum() < 20 < result.significant.sum()
    assert result.lead_correlation[0] < -0.9
    assert abs(result.lead_correlation[1:]).max() < 0.45


@pytest.mark.slow
def test_the_correction_clears_what_is_significant_by_luck(tmp_path, run):
    _, flow = planted(tmp_path)
    command = "climate", "sst.nc", "--observed", flow, "--site", "other"
    found = json.loads(run(*command, "--json")[1])
    assert found["significant"] > found["significant_after_correction"] == 0
    assert "is not significant" in run(*command, "--png", "plots")[1]
    assert {path.stem for path in tmp_path.glob("plots/*.png")} == {
        "correlation",
        "wet",
        "dry",
        "lead",
    }


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "several sites"),
        (["--site", "other", "--box", "0,10,0,10"], "no cell with data"),
        (["--box", "1,2"], "4 numbers"),
    ],
)
def test_bad_requests(tmp_path, run, options, message):
    status, _, err = run("climate", "sst.nc", "--observed", planted(tmp_path)[1], *options)
    assert (status, message in err) == (2, True)
