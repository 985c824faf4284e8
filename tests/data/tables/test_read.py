"""Files in any encoding and format, clean or damaged."""

import gzip
import io
from contextlib import suppress
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import gpuens
from gpuens import InputError
from gpuens.data.tables import delimited
from gpuens.data.tables.column_names import YEAR
from tests.data.reading import table_of

ODD_CELLS = ["1.5", "", "NA", "é", '"a,b"', '"a""b"', 'a"b', '"a"b', "1 ", " 1", '"a\nb"', "--"]
CLEAN = "year,site,volume\n2001,09361500,1234.5\n2002,Río,\n2003,Río,-0.25\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(
            CLEAN.replace("\n", end)
            for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n", "\n--,--,-\n")
        ),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", " , ")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("Río", "Ri\u0301o\xa0", 1).replace("09361500", '="09361500"'),
        CLEAN.replace("1234.5", '"1,234.5"').replace("-", "\u2212"),
        CLEAN.replace("Río,\n", "Río,N/A\n").replace("year", "Water Year").rstrip(),
        "Runoff, by year\n\n# year,made up\n" + CLEAN + "# the end\n",
    ],
)
def test_an_ordinary_file_reads_the_same_as_a_clean_one(tmp_path, content):
    table = table_of(tmp_path, content)
    assert table.years(table.require(*YEAR)).tolist() == [2001, 2002, 2003]
    assert table.identifiers("site") == ["09361500", "Río"]
    np.testing.assert_array_equal(table.numbers("volume"), [1234.5, np.nan, -0.25])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\n" + CLEAN.replace("-0.25", "12x"), "line 5, column 'volume': '12x' is not a num"),
        (CLEAN.replace("1234.5", "1,234.5"), "line 2: more cells than the header"),
        (CLEAN.replace("-0.25", "1,234,567"), "line 4: more cells than the header"),
        (CLEAN.replace("2002,", '2002,"'), "line 3: a quote is never closed"),
        ("year;volume\n2001;1,234\n", "line 2.*a decimal mark or a thousands separator"),
        (CLEAN.replace("site", "volume"), "two columns are named 'volume'"),
        (CLEAN.replace("volume", "volmue"), "no column 'volume'. Did you mean 'volmue'"),
        (CLEAN.replace("year", "when"), "no header row with a 'year' column"),
        ("year,volume\n", "no rows under the header"),
        ("", "empty"),
        (CLEAN.encode() + b"\xe9", "line 3: 'Ã.' is neither whole UTF-8"),
        (CLEAN.replace("Río", "Волга").encode("cp1251"), "line 3: .*::encoding="),
        (b"\x89PNG\0\0\x81\x8d" * 3 + b"a" * 90, "not text"),
        (b"PAR1 and no more", "damaged Parquet"),
    ],
)
def test_a_fault_names_the_file_the_place_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"t\.csv.*{message}"):
        (table := table_of(tmp_path, content)).numbers(table.require("volume"))


def test_settings_after_the_name_resolve_what_is_ambiguous(tmp_path):
    content = "2001;03/04/05;1,234;x;Río\n".encode("cp850")
    settings = "::header=year,date,a,b,name::dates=dmy::decimal=,::missing=x::encoding=cp850"
    table = table_of(tmp_path, content, settings)
    assert (table.dates("date")[0], table.texts("name")[0]) == (np.datetime64("2005-04-03"), "Río")
    np.testing.assert_equal([table.numbers(name)[0] for name in "ab"], [1.234, np.nan])
    with pytest.raises(InputError, match="no setting 'date'. Did you mean 'dates'"):
        table_of(tmp_path, content, "::date=dmy")


@pytest.mark.parametrize("kind", ["gzip", "workbook", "line"])
def test_what_is_too_large_is_refused(tmp_path, monkeypatch, kind):
    for module in ("data.files", "data.tables.workbooks"):
        monkeypatch.setattr(f"gpuens.{module}.MAX_UNPACKED_BYTES", 1000)
    pd.DataFrame({"year": range(2000, 2900)}).to_excel(book := io.BytesIO())
    content = {
        "gzip": gzip.compress(b"0" * 2000),
        "workbook": book.getvalue(),
        "line": "x" * (2 << 20),
    }
    with pytest.raises(InputError, match="the limit of"):
        table_of(tmp_path, content[kind])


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


@pytest.mark.slow
@MANY
@given(st.sampled_from(TABLES), EDITS)
def test_mangled_text_gives_a_result_or_an_input_error(good, text, edits):
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    good.with_name("t.csv").write_text(text)
    read_in_every_role(good.with_name("t.csv"), good)


@pytest.mark.slow
@settings(MANY, max_examples=30)
@given(st.sampled_from(["to_excel", "to_parquet"]), st.floats(0, 0.999), st.binary(max_size=4))
def test_a_mangled_binary_file_gives_a_result_or_an_input_error(good, writer, where, piece):
    getattr(pd.DataFrame({"year": [2001], "volume_kaf": 1.0}), writer)(file := io.BytesIO())
    content, start = file.getvalue(), int(where * file.tell())
    good.with_name("t").write_bytes(content[:start] + piece + content[start + 4 :])
    read_in_every_role(good.with_name("t"), good)


def cells_or_fault(folder, content):
    try:
        table = table_of(folder, content)
    except InputError as error:
        return str(error)
    return table.frame.astype(object).fillna("").to_dict(), table.left_out


@settings(MANY, max_examples=150)
@given(
    st.lists(st.lists(st.sampled_from(ODD_CELLS), min_size=2, max_size=2), max_size=4),
    st.sampled_from(["", "", "", "\n", "2002,1\n", "2002,1,2,3\n", "# a remark\n", '2002,1,"a\n']),
)
@pytest.mark.slow
def test_a_long_table_is_split_into_the_same_cells_as_a_short_one(good, rows, line):
    content = "year,a,b\n2001,1,2\n" + line + "".join(f"2003,{a},{b}\n" for a, b in rows)
    expected = cells_or_fault(good.parent, content)
    with patch.multiple(delimited, MIN_LONG_CHARACTERS=0, CHARACTERS_AT_ONCE=40):
        assert cells_or_fault(good.parent, content) == expected
