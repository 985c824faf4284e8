from datetime import date

import openpyxl
import pytest
import xarray as xr
import xlwt

from gpuens import InputError


def test_workbooks_keep_a_gauges_zero_and_say_which_sheet(basin, read):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Runoff")
    for row in (["Runoff"], [], [None, "Gauge", "WY", "Volume (kaf)"]):
        sheet.append(row)
    for site, year, volume in basin.tables["seasonal"].itertuples(False):
        sheet.append([None, int(site) if site.isdecimal() else site, year, volume])
        sheet.cell(sheet.max_row, 2).number_format = "00000000"
    sheet["G9"] = "a remark"
    book.save(basin.folder / "book.xlsx")
    xr.testing.assert_equal(read(seasonal="book.xlsx").outcome, read().outcome)
    book.copy_worksheet(sheet)["D5"] = "12x"
    book.save(basin.folder / "book.xlsx")
    with pytest.raises(InputError, match="Runoff, Runoff Copy. Add ::sheet=Runoff to"):
        read(seasonal="book.xlsx")
    with pytest.raises(InputError, match=r"sheet 'Runoff Copy', row 5, column 'Volume \(kaf\)'"):
        read(seasonal="book.xlsx::sheet=Runoff Copy")


def test_an_old_workbook_with_dates(basin, read):
    book = xlwt.Workbook()
    sheet, as_date = book.add_sheet("Flow"), xlwt.easyxf(num_format_str="M/D/YY")
    rows = [("Date", "beta (kaf)"), *((date(2005, month, 1), month / 2) for month in range(4, 8))]
    for number, (when, value) in enumerate(rows):
        sheet.write(number, 0, when, as_date)
        sheet.write(number, 1, value)
    sheet.write(0, 2, "gamma (kaf)")
    book.save(basin.folder / "old.xls")
    assert read(seasonal="old.xls").outcome.sel(site="beta").item() == 11
