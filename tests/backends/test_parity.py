"""The compiled kernels against the NumPy statement of the same formulas."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuens.backends.base import (
    TRANSFORMS,
    Mixture,
    ModelSearch,
    Samples,
    Summary,
)
from gpuens.backends.numpy import NumpyBackend
from gpuens.data.job import Hindcast
from gpuens.models.batch import draw_cases
from gpuens.models.blend import Blend
from gpuens.models.knn import NearestNeighbours
from gpuens.models.local_regression import subset_forms
from gpuens.models.members import draw_members
from gpuens.models.ols import OrdinaryLeastSquares
from gpuens.predictors.candidates import fold_predictors
from gpuens.predictors.cases import Cases
from gpuens.predictors.folds import make_folds
from gpuens.predictors.inputs import REGION_FLOW, GaugedVolume, NearbyGauges, RegionCorrelations
from gpuens.predictors.issue_values import IssueValues
from tests.backends.builds import COMPILED
from tests.predictors.batches import last_year_of, table_inputs

pytestmark = pytest.mark.parametrize("backend", COMPILED)
NUMPY = NumpyBackend()
SCORES = slice(Summary.PREDICTION)  # the fields that need no query row
seeds = st.integers(0, 2**32)
kernels = st.sampled_from(["bisquare", "tricube"])


def uploaded(backend, samples):
    arrays = (backend.to_device(array) for array in (samples.x, samples.y, samples.count))
    return Samples(*arrays, samples.queries)


def assert_same_fits(backend, samples, spans, degree, kernel):
    summary, fits = NUMPY.local_fit(samples, spans, degree, kernel)
    got = map(backend.to_host, backend.local_fit(uploaded(backend, samples), spans, degree, kernel))
    np.testing.assert_allclose(next(got)[..., SCORES], summary[..., SCORES], rtol=1e-6, atol=1e-6)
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
@given(seeds, st.sampled_from([0.0, 0.05, np.inf]), st.booleans())
def test_model_selection(backend, seed, tolerance, variance):
    random = np.random.default_rng(seed)
    x = random.normal(size=(4, 3, 46))
    samples = Samples(x, x[:, 0] + random.normal(size=(4, 46)), np.int32([45, 31, 24, 0]))
    search = ModelSearch(
        subset_forms(3, 2, (1, 2)), (0.6, 1.0, 2.0), tolerance=tolerance, wants_variance=variance
    )
    allowed = (random.random((4, len(search.forms))) < 0.7) & (samples.count > 0)[:, None]
    expected = NUMPY.select_models(samples, search, allowed)
    got = backend.select_models(uploaded(backend, samples), search, backend.to_device(allowed))
    np.testing.assert_allclose(backend.to_host(got.weight), expected.weight, atol=1e-8)
    np.testing.assert_allclose(backend.to_host(got.average), expected.average, atol=1e-7)
    pooled = expected.weight > 1e-6
    for field in (Summary.PREDICTION, Summary.LEVERAGE, *[Summary.SIGMA2] * variance):
        np.testing.assert_allclose(
            backend.to_host(got.summary)[pooled, field], expected.summary[pooled, field], atol=1e-7
        )


@given(seeds, st.integers(1, 300), st.integers(1, 40), st.sampled_from(TRANSFORMS), st.booleans())
def test_members(backend, seed, members, years, transform, is_smooth):
    random, shape = np.random.default_rng(seed), (4, years)
    weight = random.random(shape) * (random.random(shape) < 0.7)
    weight[:, -1] = 0.5
    centre, errors = random.normal(size=(2, *shape)).round(1)
    mixture = Mixture(
        weight, centre, random.lognormal(-1, 1, shape) if is_smooth else None, transform
    )
    limits = np.array([[-1e9, 0, 1e9, 0], [0, 0, 2, 10], [0.1, 0.5, 1e9, 3], [0, 0, 1, 0]])

    def members_on(backend):
        out = backend.to_device(np.full((4, members), np.nan, np.float32))
        inputs = table_inputs(np.ones(years), [np.ones(years)])
        folds = make_folds(inputs, Hindcast(), slice(0, 1), slice(0, 1))
        cases = Cases(inputs, folds.part(slice(None), [0] * 4), backend, seed)
        draw_members(cases, mixture, errors, limits, np.array([2, 0, 3, -1]), out)
        return backend.to_host(out)

    np.testing.assert_allclose(members_on(backend), members_on(NUMPY), rtol=1e-5, atol=1e-6)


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


def awkward_inputs(seed, years, stations):
    """Make two sites' inputs on three dates, with a little of everything, and gaps in all of it."""
    random, sites, issues = np.random.default_rng(seed), 2, 3
    wetness = random.normal(size=years)

    def related(*shape, noise=0.7, gaps=0.08):
        values = 3 + wetness + noise * random.normal(size=(*shape, years))
        return np.where(random.random(values.shape) < gaps, np.nan, values)

    outcome = np.maximum(related(sites) - [[0], [2.3]], 0) ** 2  # the second is often dry
    names = ("flow_last_month", "gauged_last_10_days", "gauged_october", REGION_FLOW, "a", "b", "c")
    direct = related(sites, issues, len(names))
    direct[:, :, -3, : years // 3], direct[0, :, -1] = np.nan, 2.0
    direct[:, :, -3] += np.sqrt(outcome)[:, None]
    direct[:, :, -2] -= 3
    direct[1, :, -1, 1:] = outcome[1, :-1]  # which is withheld after a held-out year
    links = np.where(np.arange(stations) < [[stations], [stations // 2]], np.arange(stations), -1)
    total = outcome[:, None] * random.uniform(0.1, 1.05, (sites, 2, years)) + 0 * related(sites, 2)
    draws = (sites, issues, years)
    return replace(
        table_inputs(outcome[0], direct[0, 0]),
        sites=("a", "b"),
        issues=("11-01", "03-01", "06-10"),
        outcome=outcome,
        before_season=np.tile([True, True, False], (sites, 1)),
        season_open=np.ones((sites, issues), bool),
        month_over=np.tile([False, False, True], (sites, 1)),
        months_due=np.tile(np.arange(issues)[:, None] > [1, 1, 9], (sites, 1, 1)),
        monthly=0.2 * outcome[:, None] * (related(sites, 3, gaps=0.02) - 1),
        direct_names=names,
        direct_values=IssueValues.of(direct),
        may_be_code=np.zeros(outcome.shape, bool),
        series_names=names[-3:],
        is_table=seed % 4 == 0,
        elements=("swe", "precip", "peak_swe"),
        stations=tuple(map(str, range(stations))),
        station_values=IssueValues.of(related(stations, issues, 3, noise=1.2, gaps=0.2)),
        site_station=links,
        station_prior=random.random(links.shape),
        gauged=GaugedVolume(
            np.insert(total, 0, np.nan, axis=1),
            random.integers(0, 3, draws) * (np.arange(issues) == 2)[:, None],
            0.1 * random.random(draws),
            (related(sites) > 1) + 0 * related(sites),
        ),
        nearby_gauges=NearbyGauges(related(3, issues), np.array([[0, -1, 2]] * 2), np.ones((2, 3))),
        region=RegionCorrelations(
            (related(sites, issues, 10).swapaxes(2, 3) / 7).astype(np.float32),
            random.choice(np.float32([0, 0.9]), draws),
            0,
        ),
    )


def forecast_last_years(inputs, method, backend):
    last = slice(len(inputs.years) - 3, len(inputs.years))
    cases = Cases(inputs, make_folds(inputs, Hindcast(), last, last), backend, seed=0)
    members = backend.to_device(np.zeros((cases.count, 20), np.float32))
    shape = cases.count, len(inputs.elements), inputs.site_station.shape[1] + 3
    shares = backend.to_device(np.zeros(shape, np.float32))
    results, _ = draw_cases(cases, method, np.arange(cases.count), members, shares)
    return results | {"members": backend.to_host(members), "shares": backend.to_host(shares)}


METHODS = [Blend(), NearestNeighbours(transform="log", spans=(0.8, 1)), OrdinaryLeastSquares()]


@settings(max_examples=12)
@given(seeds, st.integers(9, 45), st.integers(1, 20))
@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_every_step_of_a_batch(backend, method, seed, years, stations):
    inputs = awkward_inputs(seed, years, stations)
    found = forecast_last_years(inputs, method, backend)
    for name, expected in forecast_last_years(inputs, method, NUMPY).items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("earlier_years", [1, 2, 3, 5, 16])
def test_blank_years_before_a_record_change_no_bit(backend, earlier_years):
    random = np.random.default_rng(0)
    columns = 5 + random.normal(size=37) + random.normal(size=(6, 37))
    padded = np.pad(columns, ((0, 0), (earlier_years, 0)), constant_values=np.nan)
    short, long = (
        Blend().forecast(last_year_of(table_inputs(table[0], table[1:]), backend))
        for table in (columns, padded)
    )
    assert backend.to_host(short.point) == backend.to_host(long.point)
    np.testing.assert_array_equal(
        backend.to_host(short.mixture.centre),
        backend.to_host(long.mixture.centre)[:, earlier_years:],
    )


@pytest.mark.parametrize("validation", ["loo", "drop10", "retroactive"])
def test_folds_that_share_their_stations_sums_get_the_bits_of_each_alone(backend, validation):
    inputs, years = awkward_inputs(1, 30, 11), slice(0, 30)
    folds = make_folds(inputs, Hindcast(validation=validation, repeats=4), years, years)

    def series(some):
        cases = Cases(inputs, folds.part(slice(None), some), backend, seed=0)
        return backend.to_host(fold_predictors(cases, "sqrt").series).reshape(*cases.shape, -1)

    alone = [series(slice(fold, fold + 1)) for fold in range(folds.year.shape[1])]
    np.testing.assert_array_equal(series(slice(None)), np.concatenate(alone, axis=2))
