import pandas as pd
import pytest

import gpuens
from tests.data.reading import volumes_of

SEASON = pd.date_range("2001-04-01", "2001-07-31")
KAF_OF_10_CMS = 10 * 86_400 * 122 / 1_233_481.83754752
MONTHS = pd.date_range("2001-01-01", periods=12, freq="MS")
PARAMETERS = (2, 1.5), (1, 10)


def days(template, times=SEASON):
    return "".join(time.strftime(template) + "\n" for time in times)


FILES = {
    "months across": " ID,PARAM,YEAR,DD,"
    + ",".join(MONTHS.strftime("%b,SYM"))
    + "\n"
    + "".join(
        f"08ZZ901,{code},2001,{day},"
        + ",".join(f"{value}," if day <= n else "," for n in MONTHS.days_in_month)
        + "\n"
        for code, value in PARAMETERS
        for day in range(1, 32)
    ),
    "monthly means": "Monthly Mean Discharge (m3/s) (PARAM = 1)\n ID,PARAM,MM--YYYY,Value\n"
    + days("08ZZ901,1,%m--%Y,10\n08ZZ901,2,%m--%Y,1.5", MONTHS),
    "web service": " ID,Date,Parameter/Paramètre,Value/Valeur,Symbol/Symbole\n"
    + days("08ZZ901,%F,discharge/débit,10,\n08ZZ901,%F,water level/niveau,1.5,"),
    "Datamart": " ID,Date,Water Level / Niveau d'eau (m),Grade,Discharge / Débit (cms),Grade\n"
    + days("08ZZ901,%FT00:00:00-08:00,1.5,,5,\n08ZZ901,%FT12:00:00-08:00,1.5,,15,"),
    "GeoMet": "STATION_NUMBER,DATE,LEVEL,DISCHARGE,DISCHARGE_SYMBOL_EN\n"
    + days("08ZZ901,%F,1.5,10,"),
}


@pytest.mark.parametrize("layout", FILES)
def test_only_the_flow_is_summed(tmp_path, layout):
    assert volumes_of(tmp_path, FILES[layout]) == pytest.approx({("08ZZ901", 2001): KAF_OF_10_CMS})


def test_a_year_of_levels_has_no_volume(case):
    observed = gpuens.check(case("wsc-level-read-as-flow") / "job.toml")["observed"].dropna("year")
    assert observed["year"].values.tolist() == [2001, 2002, 2003]
    assert observed.mean().item() == pytest.approx(170.9, abs=0.05)


def test_codes_may_have_gained_decimals(tmp_path):
    text = "ID,PARAM,Date,Value\n" + days("08ZZ901,1.0,%F,10\n08ZZ901,2.0,%F,1.5")
    assert volumes_of(tmp_path, text) == pytest.approx({("08ZZ901", 2001): KAF_OF_10_CMS})
