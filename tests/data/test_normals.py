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
    normal, label = normals(record(volumes), year).values()
    assert label.item() == period
    assert normal.item() == median
    assert normal.attrs == {"units": "kaf", "period": period}


def test_with_under_20_years_in_the_period_the_normal_is_the_median_of_all_earlier_years():
    twenty, nineteen = (np.where(first <= YEARS, YEARS, np.nan) for first in (2001, 2002))
    assert normals(record(twenty, nineteen), 2024)["normal"].values.tolist() == [2010.5, 2012.5]


def test_each_normal_is_labelled_with_the_years_that_it_is_from():
    spans = (1981, 2030), (1996, 2030), (1971, 2015), (2002, 2030), (2023, 2030), (2024, 2030)
    sites = (np.where((first <= YEARS) & (last >= YEARS), 1.0, np.nan) for first, last in spans)
    normal, label = normals(record(*sites), 2024).values()
    assert label.values.tolist() == ["1991-2020", "1996-2020", "1991-2015", "2002-2023", "2023", ""]
    assert normal.attrs["period"] == "1991-2023"
