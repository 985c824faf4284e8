"""The compiled kernels against the NumPy statement of the same formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuens.backends.base import (
    TRANSFORMS,
    Mixture,
    ModelSearch,
    QuantileFunction,
    Samples,
    StationFolds,
    Summary,
)
from gpuens.backends.numpy import NumpyBackend
from gpuens.models.bootstrap import neighbour_weights
from gpuens.models.local_regression import subset_forms
from tests.backends.builds import COMPILED

pytestmark = pytest.mark.parametrize("backend", COMPILED)
NUMPY = NumpyBackend()
seeds = st.integers(0, 2**32)
kernels = st.sampled_from(["bisquare", "tricube"])


def uploaded(backend, samples):
    arrays = (backend.to_device(array) for array in (samples.x, samples.y, samples.count))
    return Samples(*arrays, samples.queries)


def assert_same_fits(backend, samples, spans, degree, kernel):
    summary, fits = NUMPY.local_fit(samples, spans, degree, kernel)
    got = map(backend.to_host, backend.local_fit(uploaded(backend, samples), spans, degree, kernel))
    np.testing.assert_allclose(next(got)[..., :6], summary[..., :6], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(next(got), fits, rtol=1e-6, atol=1e-6)


@given(seeds, st.integers(1, 8), st.sampled_from([1, 2]), kernels, st.integers(0, 9), st.data())
def test_local_fits_of_any_size(backend, seed, p, degree, kernel, queries, data):
    terms = p + 1 if degree == 1 else (p + 1) * (p + 2) // 2
    n = data.draw(st.integers(2 * terms + 4, 130))
    spans = data.draw(st.sets(st.floats((2 * terms + 3) / n, 3), min_size=1, max_size=4))
    random = np.random.default_rng(seed)
    x, y = random.normal(size=(2, p, n + queries)), random.normal(size=(2, n + queries))
    samples = Samples(x, y, np.full(2, n, np.int32), queries)
    assert_same_fits(backend, samples, tuple(sorted(spans)), degree, kernel)


@given(seeds, st.integers(1, 3), st.sampled_from([1, 2]), kernels, st.integers(1, 40), st.data())
def test_local_fits_with_ties_and_collinear_columns(backend, seed, p, degree, kernel, n, data):
    random = np.random.default_rng(seed)
    x = random.integers(0, data.draw(st.integers(1, 3)), size=(2, p, n + 1)).astype(float)
    if data.draw(st.booleans()):
        x[:, -1] = 2 * x[:, 0]
    samples = Samples(x, random.normal(size=(2, n + 1)), np.full(2, n, np.int32))
    assert_same_fits(backend, samples, (0.1, 0.5, 1.0, 2.0), degree, kernel)


@pytest.mark.slow
@given(seeds, st.booleans(), st.sampled_from([0.0, 0.05, np.inf]), st.sampled_from([0.0, 2.0]))
def test_model_selection(backend, seed, leave_one_out, tolerance, ridge):
    random = np.random.default_rng(seed)
    x = random.normal(size=(4, 3, 46))
    samples = Samples(x, x[:, 0] + random.normal(size=(4, 46)), np.int32([45, 31, 24, 0]))
    search = ModelSearch(
        subset_forms(3, 2, (1, 2)),
        (0.6, 1.0, 2.0),
        ridge=ridge,
        leave_one_out=leave_one_out,
        tolerance=tolerance,
        power=1.0,
        power_per_year=0.1,
        wants_variance=True,
    )
    allowed = (random.random((4, len(search.forms))) < 0.7) & (samples.count > 0)[:, None]
    expected = NUMPY.select_models(samples, search, allowed)
    got = backend.select_models(uploaded(backend, samples), search, backend.to_device(allowed))
    np.testing.assert_allclose(backend.to_host(got.weight), expected.weight, atol=1e-8)
    np.testing.assert_allclose(backend.to_host(got.average), expected.average, atol=1e-7)
    pooled = expected.weight > 1e-6
    for field in (Summary.PREDICTION, Summary.LEVERAGE, Summary.SIGMA2):
        np.testing.assert_allclose(
            backend.to_host(got.summary)[pooled, field], expected.summary[pooled, field], atol=1e-7
        )


@given(seeds, st.integers(1, 50))
def test_neighbour_weights(backend, seed, rows):
    random = np.random.default_rng(seed)
    count, nearest = random.integers(0, rows + 1, (2, 5)).astype(np.int32)
    arguments = random.integers(0, 9, (5, rows)).astype(float), count, nearest, random.random(5)
    got = backend.to_host(neighbour_weights(backend, *arguments))
    np.testing.assert_allclose(got, neighbour_weights(NUMPY, *arguments), rtol=1e-15)


@given(seeds, st.integers(1, 70), st.integers(1, 40))
def test_mixture_probabilities(backend, seed, points, components):
    random = np.random.default_rng(seed)
    weight = random.dirichlet(np.ones(components), 3) * (random.random((3, components)) < 0.7)
    parts = weight, random.normal(size=weight.shape), random.lognormal(-1, 3, weight.shape)
    at = random.normal(0, 3, (3, points))
    got = backend.mixture_cdf(Mixture(*map(backend.to_device, parts)), backend.to_device(at))
    expected = NUMPY.mixture_cdf(Mixture(*parts), at)
    np.testing.assert_allclose(backend.to_host(got), expected, rtol=0, atol=1e-11)


@given(seeds, st.integers(1, 300), st.integers(1, 90), st.sampled_from(TRANSFORMS))
def test_members(backend, seed, members, segments, transform):
    random = np.random.default_rng(seed)
    first = np.sort(random.integers(0, members + 1, (4, segments + 1), dtype=np.int32))
    first[:, 0], first[:, -1] = 0, members
    parts = first, *random.normal(size=(2, 4, segments)), random.normal(size=members)
    limits = np.array([[-1e9, 0, 1e9, 0], [0, 0, 2, 10], [0.1, 0.5, 1e9, 3], [0, 0, 1, 0]])
    rest = limits, random.random((4, members)).argsort(), np.int32([2, 0, 3, -1])
    expected, got = NUMPY.blank_members(4, members), backend.blank_members(4, members)
    NUMPY.draw(QuantileFunction(*parts, transform), *rest, expected)
    quantiles = QuantileFunction(*map(backend.to_device, parts), transform)
    backend.draw(quantiles, *map(backend.to_device, rest), got)
    np.testing.assert_allclose(backend.to_host(got), expected, rtol=3e-7, atol=1e-9)


@given(seeds, st.integers(1, 20), st.integers(1, 30), st.integers(1, 20))
def test_ordered_product_ignores_zeros_and_neighbours(backend, seed, rows, inner, columns):
    def product(left, right):
        arrays = (backend.to_device(np.ascontiguousarray(array)) for array in (left, right))
        return backend.to_host(backend.ordered_product(*arrays))

    random = np.random.default_rng(seed)
    left, right = random.normal(size=(2, rows, inner)), random.normal(size=(2, inner, columns))
    whole = product(left, right)
    np.testing.assert_allclose(whole, left @ right, atol=1e-12)
    padded = np.insert(left, [0, inner], 0, axis=2), np.insert(right, [0, inner], 5, axis=1)
    np.testing.assert_array_equal(
        product(padded[0][:, -1:], padded[1][..., -1:]), whole[:, -1:, -1:]
    )


@given(seeds, st.integers(1, 20), st.integers(13, 45), st.integers(1, 5))
def test_station_indices(backend, seed, stations, years, power):
    random = np.random.default_rng(seed)
    wetness = random.normal(size=(2, 1, years))
    readings = 9 + wetness[:, None] + random.normal(size=(2, 2, stations, years))
    readings[random.random(readings.shape) < 0.2] = np.nan
    readings[0, 0, 0] = 3.3
    train = random.random((2, 3, years)) < 0.9
    year = random.integers(0, years, (2, 3))
    year[1, 1] = -1
    arrays = readings, random.random((2, stations)), train, (5 + wetness) * train, year
    got = backend.station_index(StationFolds(*map(backend.to_device, arrays), power))
    plain = NUMPY.station_index(StationFolds(*arrays, power))
    for found, expected in zip(got, plain, strict=True):
        np.testing.assert_allclose(backend.to_host(found), expected, atol=1e-10)
