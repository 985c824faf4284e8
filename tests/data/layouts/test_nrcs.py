import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpuens
from tests.data.reading import readings_of, stations_of, volumes_of

SWE, COLLECTED = "Snow Water Equivalent (in)", "Snow Water Equivalent Collection Date"
START, END = "Start of Month Values", "End of Month Values"
NAN = np.nan


def skill_by_issue(folder):
    hindcast = gpuens.hindcast(folder / "job.toml", backend="numpy")
    return gpuens.verify(hindcast)["crpss"].squeeze().to_numpy()


def test_the_end_of_april_does_not_leak_into_april(case):
    assert (skill_by_issue(case("end-of-month-snow-leaks")) < 0.1).all()


def test_the_start_of_april_is_used_on_the_first(case):
    first, second, _ = skill_by_issue(case("first-of-month-snow-unused"))
    assert first > 0.5
    assert first == pytest.approx(second, abs=0.02)


@pytest.mark.parametrize(
    ("timing", "dates", "expected"),
    [
        (START, ["Mar 2001", "Apr 2001"], [1, 2, 2, 2, NAN]),
        (START, ["Mar-01", "Apr-01"], [1, 2, 2, 2, NAN]),
        (END, ["Mar 2001", "Apr 2001"], [NAN, 1, 1, 1, 2]),
        (END, ["2001-03-01", "2001-04-01"], [NAN, 1, 1, 1, 2]),
        ("Start of Period Values", ["Apr 1st Half 2001", "Apr 2nd Half 2001"], [NAN, 1, 1, 2, NAN]),
        ("End of Period Values", ["Apr 1st Half 2001", "Apr 2nd Half 2001"], [NAN, NAN, NAN, 1, 2]),
    ],
)
def test_a_report_says_when_its_readings_were_made(tmp_path, timing, dates, expected):
    (tmp_path / "r.csv").write_text(f"Date,{SWE} {timing}\n{dates[0]},1\n{dates[1]},2\n")
    issues = ["03-31", "04-01", "04-15", "04-16", "05-01"]
    assert_allclose(readings_of(tmp_path, "r.csv", issues)[:, 0], expected)


@pytest.mark.parametrize(
    "text",
    [
        f"Date,Elk (6K8) {COLLECTED} {START},Elk (6K8) {SWE} {START}\nMar 2001,Feb 27,5\n"
        "Apr 2001,Mar 22,10\nMar 2002,,6\nApr 2002,Apr 03,11\nApr 2003,1-Apr,12\n",
        "# Elk (6K8)\n# Colorado Snow Course/Aerial Marker Site\nWater Year,Mar,Mar,Apr,Apr\n"
        f",{COLLECTED} {START},{SWE} {START},{COLLECTED} {START},{SWE} {START}\n"
        "2001,Feb 27,5,Mar 22,10\n2002,,6,Apr 03,11\n2003,,,Apr 01,12\n",
    ],
)
def test_a_course_is_used_once_it_has_been_measured(tmp_path, text):
    (tmp_path / "r.csv").write_text(text)
    found = readings_of(tmp_path, "r.csv", ["03-01", "04-01", "04-05"])
    assert_allclose(found, [[5, 6, NAN], [10, NAN, 12], [10, 11, 12]])
    assert stations_of(tmp_path, "r.csv")[0]["station"].item() == "6K8"


@pytest.mark.parametrize(("timing", "expected"), [(START, [4, 4]), (END, [3, 3])])
def test_a_report_as_a_series(tmp_path, timing, expected):
    rows = (f"{month} 2001,{n}\n" for n, month in enumerate(["Jan", "Feb", "Mar", "Apr"], 1))
    (tmp_path / "r.csv").write_text(f"Date,{SWE} {timing}\n{''.join(rows)}")
    job = {
        "series": {"x": {"file": f"{tmp_path}/r.csv"}},
        "hindcast": {"issues": ["04-01", "04-20"]},
    }
    records = stations_of(tmp_path, "r.csv", **job)[0]
    assert records["series x"].sel(year=2001).squeeze().to_numpy().tolist() == expected


@pytest.mark.parametrize("spelling", [None, "%d-%b", "%m/%d/2024"])
def test_a_column_for_each_water_year(case, spelling):
    path = (folder := case("nrcs-column-per-water-year")) / "tansy_swe.csv"
    if spelling:
        chart = pd.read_csv(path)
        chart["date"] = pd.to_datetime("2004-" + chart["date"]).dt.strftime(spelling)
        chart.to_csv(path, index=False)
    assert_allclose(readings_of(folder, path.name, ["04-01"], units={"swe": "in"}), [[20, 11, 33]])


def test_days_from_january_need_their_years_named(tmp_path):
    (tmp_path / "swe.csv").write_text(text := "date,2001,2002,2003\n03-31,1,2,3\n11-30,0,0,0\n")
    with pytest.raises(gpuens.InputError, match="name them as in WY2001"):
        stations_of(tmp_path, "swe.csv")
    (tmp_path / "swe.csv").write_text(text.replace(",200", ",WY200"))
    assert_allclose(readings_of(tmp_path, "swe.csv", ["04-01"], units={"swe": "in"}), [[1, 2, 3]])


def test_sensor_codes(case):
    path = (folder := case("nrcs-sensor-codes")) / "site9991.csv"
    assert gpuens.check(path).attrs["rows"] == 21
    path.write_text(path.read_text() + "9991,2003-03-31,23:59,34.0,-99.9,1.0,\n")
    assert stations_of(folder, path.name)[0]["station"].item() == "9991"
    assert_allclose(readings_of(folder, path.name, ["04-01"]), [[20, 11, 33]])
    assert_allclose(readings_of(folder, path.name, ["04-01"], "precip"), [[26, 17, 39]])


def test_volumes_keep_their_months_beside_snow(tmp_path):
    rows = "".join(f"{month} 2001,9,1000\n" for month in ("Apr", "May", "Jun", "Jul"))
    header = f'Date,{SWE} {START},"Elk (09239500) Stream Volume, Adjusted (ac_ft)"\n'
    assert volumes_of(tmp_path, header + rows) == {("09239500", 2001): 4000}
