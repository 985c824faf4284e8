from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd

from gpuens.products.exports.workbooks import write_workbook


def test_another_library_reads_back_every_kind_of_cell(tmp_path):
    first = {
        "name": ["=1+1", ' <a> & "b"\r\n\x01'],
        "day": [date(2020, 2, 29), date(1900, 2, 28)],
        "year": [2020, -1],
        "volume": np.array([1 / 3, np.nan], np.float32),
    }
    second = pd.DataFrame({"name": "007", "day": [None], "year": 1, "volume": -1.5e-20})
    sheets = {"A & B": [first, second], "Wide": [{f"c{n}": [n] for n in range(28)}], "Empty": []}
    write_workbook(sheets, tmp_path / "book.xlsx", ["One.", "Two."])
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    assert book.sheetnames == ["A & B", "Wide", "Empty", "Notes"]
    assert list(book["A & B"].values) == [
        ("name", "day", "year", "volume"),
        ("=1+1", datetime(2020, 2, 29), 2020, 0.3333333),
        (' <a> & "b"\r\n\ufffd', datetime(1900, 2, 28), -1, None),
        ("007", None, 1, -1.5e-20),
    ]
    sheet = book["A & B"]
    assert (sheet["A2"].data_type, sheet["A2"].number_format, sheet.freeze_panes) == (
        "s",
        "@",
        "A2",
    )
    assert (book["Wide"]["AB2"].value, book["Notes"]["A2"].value) == (27, "Two.")
