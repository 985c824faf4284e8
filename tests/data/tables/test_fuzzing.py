"""Whatever the bytes, a reader gives a result or an `InputError`."""

import io
from contextlib import suppress
from datetime import date

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gpuens
from gpuens.data.tables.cells import CellError, date_parser, parse_number

TABLES = [
    "Title\nsite,year,volume_kaf\na,2001,1.5\na,2002,2\nb,2001,3\nTotal,,6.5\n* note\n",
    "date,A,B\n,(cfs),(cfs)\n2001-04-01,1,2\n2001-05-01,3,4\n",
    "YEAR  JAN  FEB  MAR\n1951  2.5  1.5 -0.2\n1952 -1.5-99.9-99.9\n1953  0.5\n",
    " SEAS  YR   TOTAL   ANOM\n  DJF 1950  24.72  -1.53\n  NDJ 1950  25.17  -1.34\n",
    "stationId,SENSOR_NUM,date,value,units\nA,3,2004-10-1,1,INCHES\nA,82,2004-10-1,2,INCHES\n",
    "Site,2001,2002,2003\na,1,2,3\n",
    "year,month,day,flow_cfs,swe_in\n2001,4,1,5,1\n2001,4,2,6,1\n",
]
PIECES = [
    *',;\t"\n #-.:/()*0\uff19²',
    "year",
    "date",
    "value",
    "site",
    "Jan",
    "2001",
    "1e999",
    "NA",
    "kaf",
]
EDITS = st.lists(
    st.tuples(st.integers(0, 120), st.integers(0, 6), st.sampled_from(["", *PIECES])), max_size=5
)
MANY = settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])


def read_in_every_role(path, good):
    roles = [{"seasonal": path, "units": "kaf"}, {"table": path, "target": "volume_kaf"}]
    roles += [
        {"seasonal": good, role: path}
        for role in ("sites", "monthly", "daily_flow", "station_daily")
    ]
    jobs = [{"data": data} for data in roles]
    jobs += [{"data": {"seasonal": good}, "climate": {"index": {"file": path}}}]
    for job in (path, *jobs):
        with suppress(gpuens.InputError):
            assert gpuens.check(job).sizes


@pytest.fixture
def good(tmp_path):
    (tmp_path / "good.csv").write_text(TABLES[0])
    assert gpuens.check({"data": {"seasonal": tmp_path / "good.csv"}}).observed.sum() == 6.5
    return tmp_path / "good.csv"


@MANY
@given(st.sampled_from(TABLES), EDITS)
def test_mangled_text(good, text, edits):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    good.with_name("t.csv").write_text(text)
    read_in_every_role(good.with_name("t.csv"), good)


@settings(MANY, max_examples=30)
@given(st.sampled_from(["to_excel", "to_parquet"]), st.floats(0, 0.999), st.binary(max_size=4))
def test_mangled_binary_files(good, writer, where, piece):
    getattr(pd.DataFrame({"year": [2001], "volume_kaf": 1.0}), writer)(file := io.BytesIO())
    content, start = file.getvalue(), int(where * file.tell())
    good.with_name("t").write_bytes(content[:start] + piece + content[start + 4 :])
    read_in_every_role(good.with_name("t"), good)


@given(
    st.floats(-1e12, 1e12), st.sampled_from(["{:,.3f}", "{:.3f}", "{:.15e}"]), st.sampled_from(".,")
)
def test_numbers_come_back(value, form, mark):
    text = form.format(value).translate(str.maketrans(".,", mark + ".,".replace(mark, "")))
    assert parse_number(text, mark) == pytest.approx(value, abs=6e-4, rel=1e-12)


@settings(max_examples=300)
@given(
    st.lists(st.dates(date(1950, 1, 1), date(2024, 1, 1)), min_size=1, max_size=6, unique=True),
    st.sampled_from(
        ["%m/%d/%Y", "%d.%m.%Y", "%m/%d/%y", "%d/%m/%y", "%y-%m-%d", "%d-%b-%y", "%A, %B %d, %Y"]
    ),
)
def test_a_date_is_right_or_refused(days, form):
    texts = [day.strftime(form) for day in days]
    with suppress(CellError):
        assert list(map(date_parser(texts, None), texts)) == days
