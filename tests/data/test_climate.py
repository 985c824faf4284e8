import numpy as np
import pytest

from gpuens.data.climate import index_by_month
from gpuens.data.quality.screen import Screen
from tests.data.reading import table_of


@pytest.mark.parametrize(
    ("content", "file_settings", "expected"),
    [
        ("SEAS YR ANOM\nDJF 1950 1.5\nNDJ 1950 2.5\n", "", {"1950-02": 1.5, "1951-01": 2.5}),
        ("year,month,index\n1999,12,1\n2000,1,2\n", "", {"1999-12": 1, "2000-01": 2}),
        ("year,index\n2000,1\n2001,2\n", "::last_month=2", {"2000-02": 1, "2001-02": 2}),
    ],
)
def test_a_value_stands_under_the_last_month_that_it_covers(
    tmp_path, content, file_settings, expected
):
    index = index_by_month(table_of(tmp_path, content, file_settings), Screen())
    assert {str(np.datetime64(month, "M")): value for month, value in index.items()} == expected
