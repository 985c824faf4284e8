from math import nan

import numpy as np
import pytest
import xarray as xr

import gpuens
from gpuens import InputError


@pytest.fixture
def traces():
    by_month = [[nan] * 4, [5, 0, 5, 9], [-1, 5, 5, 5], [5, 5, -2, 9]]
    case = ("issue", "year", "month", "member")
    return xr.Dataset(
        {
            "volume": (("site", *case), [[[by_month]]], {"units": "kaf"}),
            "index_volume": (case, [[by_month]]),
            "observed": (("site", "year"), [[nan]]),
            "record": (("site", "record_year"), [[nan]]),
            "in_training": (("issue", "year", "record_year"), [[[True]]]),
        },
        {"site": ["a"], "issue": ["04-01"], "year": [2001], "month": range(4)},
    )


@pytest.mark.parametrize(
    ("threshold", "expected"),
    [({"below": 0}, [nan, 0, 0.25, 0.5]), ({"above": 5}, [nan, 0.25, 0.25, 0.25])],
)
def test_a_trace_counts_from_the_month_that_it_first_crosses(traces, threshold, expected):
    chance = gpuens.crossing_chance(traces, "a", variable="volume", **threshold)
    np.testing.assert_array_equal(chance.squeeze(), expected)


@pytest.mark.parametrize("threshold", [{}, {"below": 1, "above": 2}, {"below": nan}])
def test_it_takes_one_finite_threshold(traces, threshold):
    with pytest.raises(InputError, match="one threshold"):
        gpuens.crossing_chance(traces, "a", variable="volume", **threshold)
