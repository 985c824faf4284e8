import numpy as np
import pytest
import xarray as xr

from gpuens.data.normals import normals

YEARS = np.arange(1971, 2031)


def record(*sites):
    volumes = xr.DataArray(list(sites), {"record_year": YEARS}, ("site", "record_year"))
    return volumes.assign_attrs(units="kaf")


@pytest.mark.parametrize(
    ("year", "period", "median"),
    [(2020, "1981-2010", 1995.5), (2021, "1991-2020", 2005.5), (2030, "1991-2020", 2005.5)],
)
def test_the_normal_is_the_median_of_the_last_whole_30_year_period(year, period, median):
    volumes = np.where(YEARS == 2010, 1e6, YEARS)  # a flood, which would move a mean
    normal = normals(record(volumes), year)
    assert normal.item() == median
    assert normal.attrs == {"units": "kaf", "period": period}


def test_with_under_20_years_in_the_period_the_normal_is_the_whole_records_median():
    twenty, nineteen = (np.where(first <= YEARS, YEARS, np.nan) for first in (2001, 2002))
    assert normals(record(twenty, nineteen), 2024).values.tolist() == [2010.5, 2016]
