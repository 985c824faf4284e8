import pandas as pd
import pytest

import gpuens
from gpuens import InputError

OBSERVED = "site_id,year,volume_kaf\n" + "".join(f"007,{2001 + n},{10 * n + 5}\n" for n in range(5))
RODEO = "site_id,issue_date,volume_10,volume_50,volume_90\n"


@pytest.fixture
def verify(tmp_path):
    def scores(forecasts, observed=OBSERVED, **options):
        (tmp_path / "f.csv").write_text(forecasts)
        (tmp_path / "o.csv").write_text(observed)
        return gpuens.verify(tmp_path / "f.csv", tmp_path / "o.csv", **options).isel(issue=-1)

    return scores


@pytest.mark.parametrize(
    "text",
    [
        RODEO + "007,2003-04-01,10,20,40",
        RODEO + "007,2002-12-15,10,20,40\n007,2004-04-01,-9999,-9999,-9999",
        "Site;Issue Date;f90;f50;f10\n007;1 Apr 2003;10,0;20,0;40,0",
        "site,issue_date,10% exceedance (af),50% exceedance (af),90% exceedance (af)\n"
        "007,2003-04-01,40000,20000,10000",
        "site,year,issue,q0.1,q0.5,q0.9,units\n007,2003,04-01,0.01,0.02,0.04,MAF",
        "year,90%,50%,10%\n2003,10,20,40",
        "year,p10,p50,p90,normal_1991\n2003,10,20,40,33",
        "year,exceedance,forecast\n2003,90,10\n2003,10,40\n2003,50,20",
        "year,quantile,value_kaf\n2003,0.9,40\n2003,0.1,10\n2003,0.5,20\n2003,0.5,20",
    ],
)
def test_every_layout_of_one_forecast_has_its_worked_loss(verify, text):
    scores = verify(text)
    assert scores.forecasts == 1
    assert scores.quantile_loss == pytest.approx(2 * (0.1 * 15 + 0.5 * 5 + 0.1 * 15) / 3)
    assert scores.crps == pytest.approx(35 / 3 - 60 / 9)


def test_each_row_is_scored_at_the_levels_that_it_has(verify):
    scores = verify("year,f95,f90,f50,f10,f5\n2003,,10,20,40,\n2004,10,,20,,40")
    assert scores.quantile_loss == pytest.approx((11 / 3 + 2 * (1.25 + 7.5 + 0.25) / 3) / 2)
    assert scores.nominal_coverage == pytest.approx(0.85)


def test_crossed_quantiles_are_scored_as_given(verify, caplog):
    scores = verify(
        RODEO + "007,2003-04-01,22,20,40\n007,2004-04-01,35,35,36\n007,2005-04-01,45,45,46"
    )
    assert scores.quantile_loss == pytest.approx(2 * (0.3 + 2.5 + 1.5 + 0.1 + 0.1) / 9)
    assert "cross in 1 forecast" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RODEO + "007,2003-04-01,40,20,10", "name quantiles, but the volumes fall"),
        ("year,f10,f90\n2003,1,2", "name exceedance levels, but the volumes rise"),
        (RODEO + "7,2003-04-01,10,20,40", "site '7' is '007'"),
        (RODEO + "x,2003-04-01,10,20,40", "has none of the sites"),
        (RODEO + "007,2003-04-01,10000,20000,40000", "times the volumes"),
        (RODEO + "007,2003-04-01,10,x,40", "line 2, column 'volume_50'"),
        (RODEO + "007,2003-04-01,1,2,3\n007,2003-04-01,1,2,4", "lines 2 and 3: the same record"),
        (RODEO + "007,1903-04-01,10,20,40", "no forecast with an observation"),
        ("year,q10,f10\n2003,1,2", "not one set"),
        ("year,snow\n2003,1", "no column of forecasts"),
        ("year,quantile,value\n2003,0,1", "between 0 and 1"),
        ("year,issue,value\n2003,13-01,1", "not a month and day"),
        ("year,forecast_mm\n2003,1", "does not convert"),
    ],
)
def test_a_fault_is_named(verify, text, message):
    with pytest.raises(InputError, match=message):
        verify(text)


def test_the_observed_column_is_asked_for_when_it_is_not_plain(verify):
    observed = "year,snow,river\n2003,4,25\n"
    with pytest.raises(InputError, match="several sites: river, snow.*--target"):
        verify("year,forecast\n2003,20", observed)
    assert verify("year,forecast\n2003,20", observed, target="river").mae == 5


def test_elevations_come_from_a_table_of_sites(tmp_path):
    (tmp_path / "f.csv").write_text(RODEO + "007,2003-04-01,10,20,40")
    (tmp_path / "o.csv").write_text(OBSERVED)
    pd.DataFrame({"site_id": ["007"], "elevation_m": [1000]}).to_csv(
        tmp_path / "s.csv", index=False
    )
    files = tmp_path / "f.csv", tmp_path / "o.csv"
    scores = gpuens.verify(*files, by="elevation", site_table=tmp_path / "s.csv")
    assert scores.forecasts.sel(elevation="2000 to 4000 ft") == 1
    with pytest.raises(InputError, match="--site-table"):
        gpuens.verify(*files, by="elevation")
