import numpy as np
import pandas as pd
import pytest

from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.tables.column_names import ANY_LABEL
from gpuens.errors import InputError
from tests.data.reading import readings_of, table_of, volumes_of

HEADER = "STATION_ID,DURATION,SENSOR_NUMBER,SENSOR_TYPE,DATE TIME,OBS DATE,VALUE,DATA_FLAG,UNITS\n"
SEASON = pd.date_range("2001-04-01", "2001-07-31")
KAF_OF_100_CFS = 24.198347


def rows(sensor, value, unit="CFS", station="QZR", duration="D", times=SEASON, flag=" "):
    return "".join(
        f"{station},{duration},{sensor},X,{t:%Y%m%d %H%M},{t + pd.Timedelta(days=1):%Y%m%d %H%M},"
        f"{v},{flag},{unit}\n"
        for t, v in zip(times, np.broadcast_to(value, len(times)), strict=True)
    )


@pytest.mark.parametrize("name", ["cdec-csv-monthly-flow", "cdec-sensor-65-bad-hint"])
def test_monthly_full_natural_flow(case, scored, name):
    case(name)
    assert scored("qzr.csv") == (4, 0)


@pytest.mark.parametrize("sensor", [8, 20, 41, 76])
def test_flow_is_found_beside_stage_and_storage(tmp_path, sensor):
    text = HEADER + rows(15, 5000, "AF") + rows(1, 3.5, "FEET") + rows(sensor, 100)
    assert volumes_of(tmp_path, text) == pytest.approx({("QZR", 2001): KAF_OF_100_CFS})


@pytest.mark.parametrize("setting", ["", "::column=sensor 15 (AF)"])
def test_storage_is_never_flow(tmp_path, setting):
    with pytest.raises(InputError, match="storage|no column") as refusal:
        volumes_of(tmp_path, HEADER + rows(15, 5000, "AF"), setting)
    assert "::column" not in str(refusal.value)


def test_stations_may_have_different_sensors_of_flow(tmp_path):
    volumes = volumes_of(tmp_path, HEADER + rows(8, 100) + rows(20, 200, station="ABC"))
    expected = {("QZR", 2001): KAF_OF_100_CFS, ("ABC", 2001): 2 * KAF_OF_100_CFS}
    assert volumes == pytest.approx(expected)


def test_natural_and_gauged_flow_need_a_choice(tmp_path):
    text = HEADER + rows(8, 100) + rows(41, 50)
    with pytest.raises(InputError, match=r"::column=sensor 8 \(CFS\)"):
        volumes_of(tmp_path, text)
    volumes = volumes_of(tmp_path, text, "::column=sensor 8 (CFS)")
    assert volumes == pytest.approx({("QZR", 2001): KAF_OF_100_CFS})


def test_dashes_and_bad_flags_are_missing(tmp_path, caplog):
    marked = [("---", " ", ""), ("BRT", " ", "CFS"), (7, "N", "CFS"), (8, "e", "CFS")]
    lines = [rows(41, v, u, times=SEASON[n : n + 1], flag=f) for n, (v, f, u) in enumerate(marked)]
    table = table_of(tmp_path, HEADER + "".join(lines), key=ANY_LABEL)
    np.testing.assert_array_equal(table.numbers("flow (CFS)"), [np.nan, np.nan, np.nan, 8])
    assert "2 values taken as missing" in caplog.text


def test_hours_become_days(tmp_path, caplog):
    hours = pd.date_range("2001-04-01", periods=76, freq="h")[::-1]
    flow = np.where(hours.hour == 5, -9999, hours.day * 10)
    text = HEADER + rows(20, flow, duration="H", times=hours)
    text += rows(3, hours.hour, "INCHES", duration="H", times=hours)
    table = table_of(tmp_path, text, key=ANY_LABEL)
    np.testing.assert_array_equal(table.numbers("sensor 20 (CFS)"), [10, 20, 30, np.nan])
    np.testing.assert_array_equal(table.numbers("swe (INCHES)"), [23, 23, 23, 3])
    assert "too few hours for a daily mean on 1 day" in caplog.text


def test_a_month_is_not_taken_for_a_day(tmp_path, caplog):
    text = HEADER + rows(8, 100) + rows(65, 9000, "AF", duration="M", times=SEASON[:1])
    assert volumes_of(tmp_path, text) == pytest.approx({("QZR", 2001): KAF_OF_100_CFS})
    assert "only its daily rows are read" in caplog.text


def test_a_snow_course_is_dated_by_its_survey(tmp_path):
    text = HEADER + "QZR,M,3,SNOW WC,20010401 0000,20010403 0000,20, ,INCHES\n"
    text += "QZR,M,3,SNOW WC,20020401 0000,20020401 0000,11, ,INCHES\n"
    text += "QZR,M,65,FLOW,20020401 0000,20020401 0000,5000, ,AF\n"
    (tmp_path / "t.csv").write_text(text)
    found = readings_of(tmp_path, "t.csv", ["04-01", "04-04"])
    np.testing.assert_equal(found[:, :2], [[np.nan, 11], [20, 11]])


def test_a_job_takes_flow_snow_and_a_series_from_one_download(tmp_path):
    days = pd.date_range("2000-10-01", "2001-07-31")
    depth = np.arange(len(days)) / 10
    sensors = [(8, 100, "CFS"), (3, depth, "INCHES"), (2, 2 * depth, "INCHES"), (15, 5000, "AF")]
    file = tmp_path / "qzr.csv"
    file.write_text(HEADER + "".join(rows(*sensor, times=days) for sensor in sensors))
    job = {
        "data": {"daily_flow": str(file), "station_daily": str(file)},
        "series": {"storage": {"file": str(file), "column": "sensor 15 (AF)"}},
    }
    records = read_records(load_job(job))
    assert records.outcome.item() == pytest.approx(KAF_OF_100_CFS)
    assert (records.swe[100].item(), records.precip[100].item()) == (10, 20)
    assert records["series storage"].max() == 5000
