import json
import sys

import numpy as np
import pandas as pd
import pytest

from gpuens.products.text import formats
from gpuens.products.text.formats import as_csv, as_json, format_number, text_table

HEADER = ["site", "quantile loss", "CRPS", "coverage"]
ROWS = [["Animas", "1,234.56", "7.00", "0.812"], ["Yampa", "9.10", "-", "0.790"]]


@pytest.fixture
def terminal(monkeypatch):
    """Call it to make standard output a terminal with so many columns."""

    def resize(columns):
        monkeypatch.setenv("COLUMNS", str(columns))
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)

    return resize


def test_labels_go_left_and_numbers_right_and_a_pipe_has_no_width(monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    assert text_table(HEADER, ROWS).splitlines() == [
        "site    quantile loss  CRPS  coverage",
        "Animas       1,234.56  7.00     0.812",
        "Yampa            9.10     -     0.790",
    ]


def test_a_table_may_be_indented_end_in_notes_and_lack_a_header():
    rows = [["a", "1", "few years"], ["bb", "22", "none"]]
    assert text_table([], rows, notes=1, indent=2) == "  a    1  few years\n  bb  22  none"


def test_a_table_without_rows_is_its_header():
    assert text_table(["site", "CRPS"], []) == "site  CRPS"


def test_on_a_narrow_terminal_headings_wrap(terminal):
    terminal(32)
    assert text_table(HEADER, ROWS).splitlines() == [
        "        quantile",
        "site        loss  CRPS  coverage",
        "Animas  1,234.56  7.00     0.812",
        "Yampa       9.10     -     0.790",
    ]


def test_columns_that_do_not_fit_go_below_with_the_labels_again(terminal):
    terminal(31)
    assert text_table(HEADER, ROWS).split("\n\n")[1].splitlines() == [
        "site    coverage",
        "Animas     0.812",
        "Yampa      0.790",
    ]


@pytest.mark.parametrize("columns", [30, 40, 55, 80])
def test_long_text_wraps_to_the_terminal_and_no_number_is_broken(terminal, columns):
    terminal(columns)
    numbers = ["1,234,567.89", "-0.123", "45.6"]
    row = ["x" * 45, *numbers, "swe, precipitation and flow to date"]
    text = text_table([*HEADER, "predictors"], [row], notes=1, indent=2)
    assert max(map(len, text.splitlines())) <= columns
    assert {*numbers, *row[-1].split()} <= set(text.split())
    assert text.count("x") == 45 * len(text.split("\n\n"))


@pytest.mark.parametrize("name", ["[bold]a[/bold]", "[/oops]", "flow [kaf]", ":smile:", r"a\[b]"])
def test_a_users_text_is_never_markup(terminal, monkeypatch, name):
    terminal(80)
    monkeypatch.setenv("FORCE_COLOR", "1")
    assert text_table([name, name], [[name, name]]).splitlines() == [f"{name}  {name}"] * 2


def test_a_very_long_table_has_the_same_cells(monkeypatch):
    monkeypatch.setattr(formats, "MAX_FITTED_ROWS", 1)
    rows = [["0093" * 20, "1.50", "-", "0.000"], *ROWS]
    header, *lines = text_table(HEADER, rows).splitlines()
    assert header.split() == " ".join(HEADER).split()
    assert [line.split() for line in lines] == rows


@pytest.mark.parametrize(
    ("value", "text"),
    [(1234, "1,234"), (1234.567, "1,234.57"), (-0.001, "0.00"), (np.nan, "-"), (None, "-")],
)
def test_format_number(value, text):
    assert format_number(value, 2) == text


def test_json_has_null_for_nan_and_lists_for_arrays():
    content = {"a": np.array([1.5, np.nan]), "b": {"c": np.int64(2)}}
    assert json.loads(as_json(content)) == {"a": [1.5, None], "b": {"c": 2}}


def test_csv_escapes_formulas_and_not_negative_numbers():
    table = pd.DataFrame({"skill": [-0.5]}, pd.Index(["=1+1"], name="site"))
    assert as_csv(table) == "site,skill\n'=1+1,-0.5"
