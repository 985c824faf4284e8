"""Numbers, years and dates, as people write them."""

from contextlib import suppress
from datetime import date

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuens import InputError
from gpuens.data.tables.cells import (
    CellError,
    date_parser,
    escape_formula,
    parse_number,
    parse_year,
    unescape_formula,
)
from tests.data.reading import table_of


@given(
    st.floats(-1e12, 1e12), st.sampled_from(["{:,.3f}", "{:.3f}", "{:.15e}"]), st.sampled_from(".,")
)
def test_numbers_come_back(value, form, mark):
    text = form.format(value).translate(str.maketrans(".,", mark + ".,".replace(mark, "")))
    assert parse_number(text, mark) == pytest.approx(value, abs=6e-4, rel=1e-12)


@pytest.mark.parametrize(("text", "value"), [("12.3¹", 12.3), ("12.3 *", 12.3), ("(5.5)", -5.5)])
def test_a_footnotes_mark_is_not_a_digit(tmp_path, text, value):
    assert table_of(tmp_path, f"year,a\n2001,{text}\n").numbers("a").tolist() == [value]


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


def test_two_digit_years_over_a_century_are_refused(tmp_path):
    days = pd.date_range("1906", "2020", freq="MS")
    with pytest.raises(InputError, match="either century"):
        table_of(tmp_path, "year,date\n" + "".join(f"2001,{d:%d-%b-%y}\n" for d in days)).dates(
            "date"
        )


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


@pytest.mark.parametrize("text", ["2005", "WY 2005", "2004-2005", "2,005", "2005.0"])
def test_a_year_in_any_spelling(text):
    assert parse_year(text) == 2005


def test_a_spreadsheets_day_number_is_a_date():
    assert date_parser(["36526"], None)("36526") == date(2000, 1, 1)


@pytest.mark.parametrize("text", ["=1+1", "@SUM(A1)", "-3", "'=1"])
def test_a_formula_is_escaped_and_comes_back(text):
    assert escape_formula(text) == f"'{text}"
    assert unescape_formula(escape_formula(text)) == text
