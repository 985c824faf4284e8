import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.data.tables.column_names import ANY_LABEL
from gpuens.errors import InputError
from tests.data.reading import table_of, volumes_of

SEASON = pd.date_range("2001-04-01", "2001-07-31")
KAF_OF_100_CFS = 24.198347


def block(site, times=SEASON, **values):
    header = ["agency_cd", "site_no", "datetime", *(name[1:] for name in values)]
    rows = [["USGS", site, str(time), *map(str, values.values())] for time in times]
    lines = [[f"# Data for site {site}"], header, ["5s"] * len(header), *rows]
    return "".join("\t".join(line) + "\n" for line in lines)


def test_monthly_statistics(case, scored):
    assert gpuens.check(case("usgs-monthly-statistics") / "stats.rdb").attrs["rows"] == 48
    assert scored("stats.rdb") == (4, pytest.approx(0, abs=1e-6))


def test_statistics_of_stage_are_not_flow(case):
    folder = case("usgs-monthly-statistics")
    flow = (folder / "stats.rdb").read_text()
    stage = flow.replace("00060", "00065").replace("00\n", ".5\n")
    assert volumes_of(folder, stage + flow) == volumes_of(folder, flow)
    with pytest.raises(InputError, match="water levels"):
        volumes_of(folder, stage, "::column=mean_va")


@pytest.mark.parametrize(("comment", "column"), [("Water", "water_year"), ("Calendar", "year")])
def test_annual_statistics(tmp_path, comment, column):
    text = (
        f"# year_nu  {comment} year for value\nagency_cd\tsite_no\tparameter_cd\tyear_nu\tmean_va\n"
        "5s\t15s\t5s\t4s\t12n\nUSGS\t09990001\t00060\t2001\t55.5\n"
    )
    assert volumes_of(tmp_path, text) == {("09990001", 2001): 55.5}
    assert column in table_of(tmp_path, text, key=ANY_LABEL).headers


def test_peaks_are_of_their_water_years(case):
    folder = case("usgs-peaks")
    observed = gpuens.check(folder / "job.toml")["observed"]
    assert observed.to_series()["09990001"].to_dict() == {
        1953: 8100,
        1954: 5200,
        1955: 3100,
        1956: 9900,
    }
    assert observed.attrs["units"] == "cfs"
    text = (folder / "peaks.rdb").read_text()
    peaks = volumes_of(folder, text + text.replace("0001", "0002").replace("1953-00", "1952-11"))
    assert (len(peaks), peaks["09990002", 1953]) == (8, 8100)


@pytest.mark.parametrize("separator", "\t,;")
def test_sites_may_have_different_columns(tmp_path, separator):
    text = block("01", _7_00060_00003=100) + block("02", _8_00065_00003=2, _9_00060_00003=200)
    text += block("03", _5_00065_00003=2)
    expected = {("01", 2001): KAF_OF_100_CFS, ("02", 2001): 2 * KAF_OF_100_CFS}
    assert volumes_of(tmp_path, text.replace("\t", separator)) == pytest.approx(expected)


def test_an_error_names_its_line(tmp_path):
    text = block("01", SEASON[:2], _7_00060_00003=1) + block("02", SEASON[:1], _8_00060_00003="x")
    with pytest.raises(InputError, match="line 9, column '7_00060_00003'"):
        volumes_of(tmp_path, text)


def test_a_daily_maximum_is_not_summed(tmp_path):
    with pytest.raises(InputError, match="extremes of flow"):
        volumes_of(tmp_path, block("01", _7_00060_00001=100), "::column=7_00060_00001")


def test_instantaneous_values_become_daily_means(tmp_path):
    text = block("01", pd.date_range("2001-04-01", periods=192, freq="15min"), _7_00060=100)
    np.testing.assert_array_equal(
        table_of(tmp_path, text, key=ANY_LABEL).numbers("7_00060"), [100, 100]
    )


def test_water_data(tmp_path):
    series = ["00060,00003,100,ft^3/s", "00060,00001,150,ft^3/s", "00065,00003,2,ft"]
    text = "monitoring_location_id,time,parameter_code,statistic_id,value,unit_of_measure\n"
    text += "".join(f"USGS-01,{day:%F},{cells}\n" for day in SEASON for cells in series)
    assert volumes_of(tmp_path, text) == pytest.approx({("USGS-01", 2001): KAF_OF_100_CFS})
