import numpy as np
import xarray as xr

from gpuens.predictors.stations import station_readings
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
    elements = station_readings(records, np.array([[days_over]]), np.array([[month_start]]))
    return {name: values.item() for name, values in elements.items()}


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
