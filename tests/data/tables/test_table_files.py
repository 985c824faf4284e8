import gzip
import io
from datetime import date

import numpy as np
import pandas as pd
import pytest

from gpuens import InputError
from gpuens.data.files import TableSource
from gpuens.data.tables.column_names import YEAR
from gpuens.data.tables.read import read_table

CLEAN = "year,site,volume\n2001,09361500,1234.5\n2002,Río,\n2003,Río,-0.25\n"


def table_of(tmp_path, content, settings=""):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(TableSource.parse(f"{tmp_path}/t.csv{settings}"), YEAR)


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


@pytest.mark.parametrize(
    "dates",
    [
        ("2005-03-04", "2005-03-25"),
        ("2005-03-04T00:00:00-07:00", "2005/3/25 12:00"),
        ("3/4/2005", "3/25/2005"),
        ("04.03.2005", "25.03.2005"),
        ("4-Mar-2005", '"March 25, 2005"'),
        ("20050304", "20050325"),
    ],
)
def test_dates_in_any_clear_spelling(tmp_path, dates):
    table = table_of(tmp_path, "year,date\n" + "".join(f"1,{text}\n" for text in dates))
    assert table.dates("date").tolist() == [date(2005, 3, 4), date(2005, 3, 25)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("03/04/2005", "day or month first"),
        ("03/04/05", "::dates=mdy or ::dates=dmy or ::dates=ymd"),
        ("2005-02-30", "calendar"),
    ],
)
def test_unclear_dates_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"line 2, column 'date'.*{message}"):
        table_of(tmp_path, f"year,date\n1,{text}\n").dates("date")


@pytest.mark.parametrize(
    ("form", "step"),
    [
        ("%m/%d/%y", "D"),
        ("%d/%m/%y", "D"),
        ("%y-%m-%d", "D"),
        ("%m/%d/%y", "MS"),
        ("%d.%m.%Y", "MS"),
    ],
)
def test_a_regular_series_settles_its_own_order(tmp_path, form, step):
    days = pd.date_range("2001-01-01", periods=70, freq=step)
    table = table_of(tmp_path, "year,date\n" + "".join(f"2001,{day:{form}}\n" for day in days))
    assert (table.dates("date") == days).all()


def test_settings_after_the_name_resolve_what_is_ambiguous(tmp_path):
    content = "2001;03/04/05;1,234;x;Río\n".encode("cp850")
    settings = "::header=year,date,a,b,name::dates=dmy::decimal=,::missing=x::encoding=cp850"
    table = table_of(tmp_path, content, settings)
    assert (table.dates("date")[0], table.texts("name")[0]) == (np.datetime64("2005-04-03"), "Río")
    np.testing.assert_equal([table.numbers(name)[0] for name in "ab"], [1.234, np.nan])
    with pytest.raises(InputError, match="no setting 'date'. Did you mean 'dates'"):
        table_of(tmp_path, content, "::date=dmy")


def test_two_digit_years_over_a_century_are_refused(tmp_path):
    days = pd.date_range("1906", "2020", freq="MS")
    with pytest.raises(InputError, match="either century"):
        table_of(tmp_path, "year,date\n" + "".join(f"2001,{d:%d-%b-%y}\n" for d in days)).dates(
            "date"
        )


@pytest.mark.parametrize(("text", "value"), [("12.3¹", 12.3), ("12.3 *", 12.3), ("(5.5)", -5.5)])
def test_a_footnotes_mark_is_not_a_digit(tmp_path, text, value):
    assert table_of(tmp_path, f"year,a\n2001,{text}\n").numbers("a").tolist() == [value]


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
