import numpy as np
import pytest
import xarray as xr

from gpuens.backends.numpy import NumpyBackend
from gpuens.backends.select import host_backend
from gpuens.data.quality.station_days import REJECTED
from gpuens.predictors.readings import read_on_eves, station_readings
from tests.predictors.batches import with_gaps

DAY = np.arange(366.0)
APRIL_1, MAY_1, MAY_8 = 182, 212, 219  # days that are over by then, in water year 2001
SWE, PRECIP = 190 - np.abs(DAY - 190), 3 * DAY  # snow peaks on 9 April


def readings(days_over, month_start, swe=SWE):
    daily = {"swe": swe, "precip": PRECIP}
    records = xr.Dataset(
        {name: (("day", "station", "year"), daily[name][:, None, None]) for name in daily},
        {"year": [2001]},
    )
    names, values = station_readings(records, np.array([[days_over]]), np.array([[month_start]]))
    return dict(zip(names, values.array.ravel().tolist(), strict=True))


def test_until_1_april_the_elements_are_the_readings_on_the_eve():
    assert readings(APRIL_1, APRIL_1) == {"swe": 181, "precip": 3 * 181}


def test_after_1_april_they_add_the_peak_and_earlier_snow_plus_precipitation_since():
    assert readings(MAY_8, MAY_1) == {
        "swe": 162,
        "precip": 3 * 218,
        "peak_swe": 190,
        "april_swe_plus_precip": 181 + 3 * 37,
        "month_swe_plus_precip": 169 + 3 * 7,
    }


def test_a_station_that_was_silent_around_1_april_has_no_peak():
    silent = with_gaps(SWE, range(APRIL_1 - 8, APRIL_1))
    assert np.isnan(readings(MAY_8, MAY_1, silent)["peak_swe"])


@pytest.mark.parametrize(("swe_days", "precip_days"), [(366, 366), (366, 0), (0, 366)])
def test_the_compiled_readings_are_numpys(swe_days, precip_days):
    random = np.random.default_rng(0)
    swe, precip = random.uniform(0, 50, (2, 366, 6, 3))
    for values in (swe, precip):  # the last stations report seldom
        values[random.random(values.shape) < 0.2] = REJECTED
        values[random.random(values.shape) < np.linspace(0, 0.95, 6)[:, None]] = np.nan
    leap = np.array([0, 1, 0])
    days = np.array([[0], [3], [APRIL_1], [APRIL_1 + 1], [MAY_1], [MAY_8], [364]]) + leap
    starts = np.array([[0], [0], [APRIL_1], [APRIL_1], [MAY_1], [MAY_1], [335]]) + leap
    indices = np.array([5, 0, 3, 4]), np.arange(5), days, starts, APRIL_1 + leap
    expected, actual = (
        read_on_eves(backend, swe[:swe_days], precip[:precip_days], *indices)
        for backend in (NumpyBackend(), host_backend())
    )
    assert np.isfinite(expected).any()
    np.testing.assert_array_equal(actual, expected)
