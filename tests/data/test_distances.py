import numpy as np

from gpuens.data.distances import distances_km, nearest

DEGREE_KM = 111.195


def test_a_degree_of_latitude_is_111_km_and_one_of_longitude_at_60_north_is_half_that():
    site = np.array([[60.0], [-110.0]])
    stations = np.array([[60.0, 61.0, 60.25], [-109.0, -110.0, -110.0]])
    np.testing.assert_allclose(
        distances_km(site, stations), DEGREE_KM * np.array([[0.5, 1, 0.25]]), rtol=1e-4
    )
    (indices,), (km,) = nearest(site, stations, 100, 5)
    assert indices.tolist() == [2, 0]
    np.testing.assert_allclose(km, [DEGREE_KM / 4, DEGREE_KM / 2], rtol=1e-4)


def test_longitudes_wrap_round():
    others = np.array([[0.0, 0.0, 0.0], [-179.5, 180.5, -0.5]])
    km = distances_km(np.array([[0.0], [179.5]]), others)
    np.testing.assert_allclose(km, DEGREE_KM * np.array([[1, 1, 180]]), rtol=1e-4)


def test_the_nearest_are_those_of_a_full_sort():
    random = np.random.default_rng(0)
    places, others = (random.uniform([[35], [-120]], [[45], [-105]], (2, n)) for n in (30, 200))
    km = distances_km(places, others)
    expected = np.where(np.sort(km) <= 120, np.argsort(km), -1)[:, :6]
    assert (expected[:, -1] < 0).any()
    np.testing.assert_array_equal(nearest(places, others, 120, 6)[0], expected)


def test_a_place_with_no_position_has_no_neighbours_and_is_none():
    places = np.array([[40.0, np.nan], [-110.0, -110.0]])
    others = np.array([[np.nan, 40.1, 40.1], [-110.0, -110.0, -110.0]])
    indices, km = nearest(places, others, 100, 3)
    assert indices.tolist() == [[1, 2], [-1, -1]]
    assert np.isinf(km[1]).all()
    assert nearest(places, others[:, :1], 100, 3)[0].shape == (2, 0)
