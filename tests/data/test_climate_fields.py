import numpy as np
import pytest
import xarray as xr

from gpuens.data.climate_fields import area_mean, box_width, cells_in_box, field_extent


def field_of(values, latitudes, longitudes):
    axes = {"month": [0], "latitude": latitudes, "longitude": longitudes}
    return xr.DataArray(np.array([values], float), axes, tuple(axes))


def test_a_cell_at_60_north_has_half_the_weight_and_a_missing_one_has_none():
    field = field_of([[3, np.nan], [6, np.nan]], [0.0, 60.0], [0.0, 10.0])
    np.testing.assert_allclose(area_mean(field), [(3 + 6 / 2) / 1.5])


@pytest.mark.parametrize(
    ("west", "east", "width"), [(190, 240, 50), (160, -150, 50), (-180, 180, 360), (5, 5, 0)]
)
def test_a_box_runs_eastward_from_its_west_edge(west, east, width):
    assert box_width((west, east, -5, 5)) == width


def test_a_box_and_a_field_may_cross_greenwich():
    field = field_of([[1, 2, 3, 4]], [0.0], [0.0, 10.0, 340.0, 350.0])
    assert field_extent(field) == (340, 10, 0, 0)
    assert cells_in_box(field, (-10, 0, -5, 5)).values.ravel().tolist() == [4, 1]
