from datetime import date

import numpy as np
import pytest

from gpuens import InputError
from gpuens.records.table import YEAR
from gpuens.records.table_files import read_table

CLEAN = "year,site,volume\n2001,09361500,1234.5\n2002,Río,\n2003,Río,-0.25\n"


def table_of(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(tmp_path / "t.csv", YEAR)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", " , ")),
        CLEAN.replace(",", ";").replace(".", ","),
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
    [("03/04/2005", "day or month first"), ("03/04/05", "four-digit"), ("2005-02-30", "calendar")],
)
def test_unclear_dates_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=f"line 2, column 'date'.*{message}"):
        table_of(tmp_path, f"year,date\n1,{text}\n").dates("date")
