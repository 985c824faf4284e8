"""Workbooks that have notes beside their table."""

import logging

import openpyxl
import pytest

import gpuens
from gpuens import InputError
from gpuens.data.files import TableSource
from gpuens.data.tables.column_names import ANY_LABEL, ANY_SITE
from gpuens.data.tables.read import read_table

VOLUMES = [["site", "year", "volume_kaf"], ["a", 2001, 80], ["a", 2002, -1]]
NOTES = [
    [["Site", "Animas"]],
    [["Year", 2020], ["Version", 2]],
    [["Column", "Meaning"], ["year", "The water year"], ["volume_kaf", "April to July"]],
    [["Date", "Change"], ["2020-01-05", "First made"]],
]


def read_book(tmp_path, sheets, key=ANY_LABEL, settings=""):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "b.xlsx")
    return read_table(TableSource.parse(f"{tmp_path}/b.xlsx{settings}"), key)


def test_a_sheet_of_notes_does_not_block_the_table(case):
    checked = gpuens.check(case("notes-sheet-blocks-workbook") / "book.xlsx")
    volumes = checked.isel(column=-1)
    assert (volumes["count"], volumes["least"], volumes["most"]) == (8, "45.5", "231")


@pytest.mark.parametrize("name", ["Read me", "Sheet2"])
@pytest.mark.parametrize("notes", NOTES)
def test_notes_that_look_like_a_table_are_left_out_and_named(tmp_path, caplog, name, notes):
    caplog.set_level(logging.INFO, "gpuens")
    assert read_book(tmp_path, {name: notes, "Flows": VOLUMES}).sheet == "Flows"
    assert f"left out: {name}." in caplog.text


@pytest.mark.parametrize("settings", ["", "::sheet=Flows"])
def test_a_sheet_of_notes_may_declare_a_missing_code(tmp_path, settings):
    sheets = {"Flows": VOLUMES, "Notes": [["Missing value", -1]]}
    assert read_book(tmp_path, sheets, settings=settings).missing_codes("volume_kaf") == [-1]


def test_another_sheet_never_stands_in_for_a_faulty_one_or_for_a_list_of_sites(tmp_path):
    faulty = [*VOLUMES, ["site", "year", "volume_af"], ["a", 2003, 5]]
    with pytest.raises(InputError, match="several sheets have tables: Old, Flows"):
        read_book(tmp_path, {"Old": faulty, "Flows": VOLUMES})
    with pytest.raises(InputError, match="several sheets have tables: Sites, Flows"):
        read_book(tmp_path, {"Sites": [["site", "name"], ["a", "A"]], "Flows": VOLUMES}, ANY_SITE)
