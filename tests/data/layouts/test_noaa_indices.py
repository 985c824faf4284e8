"""NOAA's climate indices, as published and as a spreadsheet saves them."""

import re

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.data.climate import index_by_month
from gpuens.data.job import load_job
from gpuens.data.load import read_records
from gpuens.data.quality.screen import Screen
from tests.data.reading import table_of


def index_of(tmp_path, content):
    table = table_of(tmp_path, content, key=("year", "date", "yr"))
    return table.layout, index_by_month(table, Screen())


def test_the_number_under_a_psl_table_is_its_missing_code(case):
    folder = case("psl-own-missing-code")
    december = gpuens.check(folder / "gyre.data").sel(column="dec")
    assert (december["count"], december["least"]) == (25, "-2.25")
    found, wanted = (read_records(load_job(folder / f"{n}.toml")) for n in ("job", "workaround"))
    np.testing.assert_array_equal(found["climate gyre"], wanted["climate gyre"])


@pytest.mark.parametrize("code", ["-9.90", "-1.5", "77.7", "0"])
@pytest.mark.parametrize("separator", [" ", "\t", ",", ";"])
def test_a_psl_index_with_any_code_and_separator(tmp_path, code, separator):
    rows = ["2001 2002" + " " * 11, "2001" + " 1.25" * 12, "2002 -2.5" + f" {code}" * 11]
    text = "\n".join(["# Title", *rows, code + " " * 12, "1981 2010", "5 170"]).replace(
        " ", separator
    )
    layout, index = index_of(tmp_path, text.replace(".", ",") if separator == ";" else text)
    assert (layout, index.tolist()) == ("NOAA PSL index", [1.25] * 12 + [-2.5])
    assert index.index[0] == pd.Period("2001-01").ordinal


def test_a_short_first_row_is_not_psls_line_of_years(tmp_path):
    header = "year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
    layout, index = index_of(tmp_path, f"{header}\n1990,2000\n1991{',5' * 12}\n")
    assert (layout, index.iloc[0]) == ("", 2000)


def test_a_psl_csv_has_its_code_in_its_header(tmp_path):
    header = "Date, DMI 1.1  missing value -7.5 https://psl.noaa.gov/data/timeseries/month/\n"
    layout, index = index_of(tmp_path, header + "2001-01-01, 0.5\n2001-02-01,-7.500\n")
    assert (layout, index.tolist()) == ("NOAA PSL index, as CSV", [0.5])


@pytest.mark.parametrize("separator", ["  ", ","])
def test_the_soi_is_the_standardized_table(tmp_path, separator):
    header = "YEAR JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
    text = f"ANOMALY\n\n{header}\n2001{' 2.5' * 12}\nSTANDARDIZED\n\n{header}\n2001{' 1.5' * 12}\n"
    layout, index = index_of(tmp_path, re.sub(" ", separator, text))
    assert layout.startswith("NOAA SOI")
    assert set(index) == {1.5}
