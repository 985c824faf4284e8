"""The codes that a file declares, and the remarks on missing values that declare none."""

import numpy as np
import pytest

from gpuens.data.quality.screen import Screen
from gpuens.data.tables.missing_codes import declared_codes
from tests.data.reading import table_of


@pytest.mark.parametrize(
    ("note", "codes"),
    [
        ("# missing value = -9.9", [-9.9]),
        ("Missing values are shown as -1.", [-1]),
        ("Missing data: -9 or -8,,,", [-9, -8]),
        ("missing value,-5,,", [-5]),
        ("missing_value: −7,5", [-7.5]),
        ("_FillValue = 1e+10", [1e10]),
        ("NODATA_value 0", [0]),
        ("Flow in kaf (-1 = missing)", [-1]),
        ("A value of 888 indicates no data", [888]),
        ("0 = missing", [0]),
        ("# NA = -5\n# Missing value (kaf):\n# -7", [-5, -7]),
        ("The value -7 is used to indicate missing data", [-7]),
        ("-9.90;;;", [-9.9]),
        ("Missing values: 3", []),
        ("Missing data: 1995-1997, 1999", []),
        ("1995-97 missing, and 12 missing values", []),
        ("Missing values were set to the mean of 1991 to 2020", []),
        ("Missing: 5%", []),
        ("There is a missing value in 1999", []),
        ("-12.5", []),
        ("Minimum: -2.5, missing values: 0", []),
        ("Minimum,NA,-2.5", []),
        pytest.param("1,  2," * 300 + "x missing", [], id="a long row"),
    ],
)
def test_what_a_note_declares(note, codes):
    assert declared_codes(note, lambda: ".") == codes


@pytest.mark.parametrize(
    "text",
    [
        "# missing value = -1\nyear,x\n{}",
        "Gauge 5; -1 = no data\n\nyear,x\n{}",
        "year,x\n{}\nNote: missing values are -1\n",
        "year,x\n{}Missing,-1\n",
        "year,x\n{}# Fill value: -1\n",
    ],
)
@pytest.mark.parametrize("separator", [",", " "])
def test_a_declared_code_is_screened_and_counted(tmp_path, text, separator):
    text = text.format("2001,-2\n2002,-1.0\n2003,4\n").replace(",", separator)
    screen = Screen()
    np.testing.assert_array_equal(screen.values(table_of(tmp_path, text), "x"), [-2, np.nan, 4])
    assert screen.counts == {"t.csv: x": {"missing-value codes": 1}}


def test_a_code_in_a_header_is_for_that_column_alone(tmp_path):
    table = table_of(tmp_path, "year,snow (0 = missing),rain\n2001,0,0\n")
    assert [table.missing_codes(name) for name in table.headers] == [[], [0], []]
