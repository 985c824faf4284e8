"""Each kernel, on every back end, against an answer that is worked out here."""

import numpy as np
import pytest
from scipy import special, stats

from gpuens.backends.base import (
    TRANSFORMS,
    Form,
    Mixture,
    ModelSearch,
    Samples,
    Summary,
)
from gpuens.models.bootstrap import nearest_residuals
from gpuens.models.members import order_members
from gpuens.models.quantiles import quantile_function
from gpuens.predictors.station_index import Network, learn_indices
from tests.backends.builds import EVERY_BACKEND
from tests.predictors.batches import last_year_of, table_inputs

pytestmark = pytest.mark.parametrize("backend", EVERY_BACKEND)

RANDOM = np.random.default_rng(0)
N = 12
X = RANDOM.normal(size=(2, N + 1))  # the last row is the query
Y = np.append(X[0, :N] + 0.8 * X[1, :N] + RANDOM.normal(size=N), 0)
EQUAL_WEIGHTS = (1e40,)  # a span so wide that the fit is ordinary least squares
FIRST, SECOND = Form((0,), 1), Form((1,), 1)


def samples_on(backend, columns=2):
    return Samples(*map(backend.to_device, (X[None, :columns], Y[None], np.int32([N]))))


def select(backend, *forms, **settings):
    search = ModelSearch(forms, EQUAL_WEIGHTS, wants_variance=True, **settings)
    allowed = backend.to_device(np.ones((1, len(forms)), dtype=bool))
    selection = backend.select_models(samples_on(backend), search, allowed)
    return [backend.to_host(values)[0] for values in vars(selection).values()]


def straight_line(column):
    """Return the rows' least-squares estimates."""
    return np.polyval(np.polyfit(X[column, :N], Y[:N], 1), X[column])


@pytest.mark.parametrize(("kernel", "power"), [("bisquare", 2), ("tricube", 3)])
@pytest.mark.parametrize("span", [0.7, 1.5])
def test_the_bandwidth_and_kernel_weights(backend, kernel, power, span):
    offset = X[0, :N] - X[0, N]
    distance = np.abs(offset)
    bandwidth = np.sort(distance)[8 - 1] if span < 1 else 1.5 * distance.max()  # 8 = floor(0.7 n)
    weight = np.maximum(1 - (distance / bandwidth) ** power, 0) ** power
    _, estimates = backend.local_fit(samples_on(backend, 1), (span,), 1, kernel)
    intercept = np.polyfit(offset, Y[:N], 1, w=np.sqrt(weight))[-1]
    assert backend.to_host(estimates)[0, 0, N] == pytest.approx(intercept)


def test_gcv_residual_variance_degrees_of_freedom_and_leverage(backend):
    (summary,), _, _ = select(backend, FIRST)
    estimates = straight_line(0)
    rss, anomaly = ((Y - estimates)[:N] ** 2).sum(), X[0] - X[0, :N].mean()
    assert summary[[Summary.DF1, Summary.DF2]] == pytest.approx([2, 2])
    assert summary[Summary.GCV] == pytest.approx(N * rss / (N - 2) ** 2)
    assert summary[Summary.SIGMA2] == pytest.approx(rss / (N - 2))
    assert summary[Summary.PREDICTION] == pytest.approx(estimates[N])
    leverage = 1 / N + anomaly[N] ** 2 / (anomaly[:N] ** 2).sum()
    assert summary[Summary.LEVERAGE] == pytest.approx(leverage)


def test_model_weights_are_one_over_gcv_within_the_tolerance(backend):
    estimates = np.array([straight_line(column) for column in (0, 1)])
    rss = ((Y - estimates)[:, :N] ** 2).sum(axis=1)
    excess = rss.max() / rss.min() - 1
    _, weight, average = select(backend, FIRST, SECOND, tolerance=1.01 * excess)
    assert weight == pytest.approx(1 / rss / (1 / rss).sum())
    assert average == pytest.approx(weight @ estimates)
    _, weight, _ = select(backend, FIRST, SECOND, tolerance=0.99 * excess)
    assert weight.tolist() == (rss == rss.min()).tolist()


def test_neighbours_weigh_one_over_rank_and_the_earlier_wins_a_tie(backend):
    x, y = np.array([[[5.0, 2, 9, -2, 0]]]), np.array([[1.0, 2, 3, 4, 0]])  # the last is the query
    found = nearest_residuals(backend, x, y, np.array([4]), np.full((1, 5), 7), np.ones((1, 1)), 3)
    assert backend.to_host(found.weight)[0] == pytest.approx([1 / 3, 1, 0, 1 / 2, 0])
    assert backend.to_host(found.centre)[0, :4] == pytest.approx([1, 2, 3, 4])


def test_a_mixtures_segments_meet_on_the_weighted_sum_of_its_normals(backend):
    mixture = Mixture(*np.array([[[3, 0, 1]], [[0, 99, 5]], [[1, 1, 2]]], float))
    found = quantile_function(backend, mixture, np.array([True]), 1000)
    intercept, slope = backend.to_host(found.intercept)[0], backend.to_host(found.slope)[0]
    logit = (-np.diff(intercept) / np.diff(slope))[8:-8]
    knots = intercept[8:-9] + slope[8:-9] * logit
    expected = 0.75 * stats.norm.cdf(knots) + 0.25 * stats.norm.cdf(knots, 5, 2)
    np.testing.assert_allclose(special.expit(logit), expected, rtol=0, atol=1e-8)


def draw(backend, logit, limits=(-99, 0, 99, 0), weights=None, transform="none", segments=None):
    """Draw one case into the second of two rows. By default a member equals its `logit`."""
    members = backend.to_device(np.full((2, len(logit)), np.nan, np.float32))
    first, intercept, slope = segments or ([0, len(logit)], [0], [1])
    order_members(
        backend,
        *map(np.array, ([first], [intercept], [slope], np.pad(logit, (0, 8)))),
        TRANSFORMS.index(transform),
        *map(np.array, ([limits], [[0.5]], [[1]], [0])),  # the only year's error, and its sign
        np.resize(weights or 0, (1, 1, 64)),
        np.array([1]),
        members,
    )
    untouched, drawn = backend.to_host(members)
    assert np.isnan(untouched).all()
    return drawn.tolist()


def test_each_rank_takes_its_segments_line_and_goes_to_its_member(backend):
    segments = [0, 1, 1, 4], [10, 77, 20], [1, 77, 2]  # the second holds no rank
    members = draw(backend, [-3, -1, 1, 3], weights=[90, 255, 0, 90], segments=segments)
    assert members == [18, 26, 7, 22]


@pytest.mark.parametrize(
    ("transform", "expected"),
    [("none", [8, 12, 19]), ("sqrt", [7, 14, 40]), ("log", [10.135, 17.389, 40])],
)
def test_a_member_is_transformed_back_then_clipped_then_offset(backend, transform, expected):
    members = draw(backend, [-2, 2, 9], (-3, 0, 30, 10), transform=transform)
    assert members == pytest.approx(expected, abs=1e-3)


def test_in_the_soft_zone_members_bend_toward_the_floor_and_never_reach_it(backend):
    members = draw(backend, [-995, 1, 2, 3, 4], limits=(1, 2, 99, 0))
    assert members == pytest.approx([1 + 4 / 1000, 1 + 4 / 4, 1 + 4 / 3, 3, 4])


@pytest.mark.parametrize(("power", "year"), [(5, N), (2, N), (1, -1)])
def test_a_station_weighs_its_prior_times_a_power_of_r_if_it_qualifies(backend, power, year):
    target = np.append(Y[:N], 0)
    basis, _ = np.linalg.qr(np.c_[np.ones(N), Y[:N], X[0, :N]])
    basis[:, 1] *= np.sign(basis[:, 1] @ Y[:N])
    r = np.array([0.9, 0.31, 0.29, 0.9, 0.9])
    readings = np.c_[np.c_[r, np.sqrt(1 - r * r)] @ basis[:, 1:].T, np.ones(5)]
    readings[3, 0] = readings[4, N] = np.nan  # only 11 training years; silent in the forecast year
    cases = last_year_of(table_inputs(target, [target]), backend)
    cases.forecast_year = np.array([year])
    stations = Network(readings[:, None, None], np.arange(5)[None], np.full((1, 5), 0.5), power)
    learned = learn_indices(cases, stations, cases.target, np.zeros(1), np.ones((2, 1)))
    weight = backend.to_host(learned.weight)[0, 0, :5]
    qualifies = [1, 1, 0, 0, year < 0]  # with no year to forecast, none is silent in it
    assert weight == pytest.approx(0.5 * r**power * qualifies)
