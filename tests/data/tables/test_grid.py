import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpuens import InputError
from gpuens.data.job import Hindcast
from gpuens.data.tables.grid import Grid, year_axis
from tests.data.reading import records_of, table_of


def test_rows_fill_their_cells_and_those_outside_the_shape_are_left_out(tmp_path):
    table = table_of(tmp_path, "year,a\n2001,1\n2002,2\n2003,3\n2004,4\n")
    grid = Grid(table, (np.array([1, 0, -1, 0]), np.array([0, 1, 0, 2])), (2, 2))
    np.testing.assert_array_equal(grid.fill("a", table.numbers("a")), [[np.nan, 2], [1, np.nan]])
    assert grid.inside.tolist() == [True, True, False, False]


def test_the_years_run_from_the_first_trained_on_to_the_last_forecast(tmp_path):
    table = table_of(tmp_path, "year,a\n2001,1\n2002,2\n2003,3\n")
    record, job = table.years("year"), Hindcast(years=(2004, 2005), train_years=(2002, 2010))
    years, forecast_years = year_axis(table, record, record, job)
    assert (years.tolist(), forecast_years) == ([2002, 2003, 2004, 2005], (2004, 2005))


def test_repeated_rows_merge_only_if_they_agree(basin):
    expected, seasonal = records_of(basin), basin.tables["seasonal"]
    basin.tables["seasonal"] = pd.concat([seasonal, seasonal[3:4]])
    xr.testing.assert_equal(records_of(basin), expected)
    basin.tables["seasonal"] = pd.concat([seasonal, seasonal[3:4].assign(volume_kaf=1.5)])
    with pytest.raises(InputError, match=r"seasonal\.csv, lines 5 and 77: .* twice.* and 1\.5"):
        records_of(basin)
