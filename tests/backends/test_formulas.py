"""Each kernel, on every back end, against an answer that is worked out here."""

import numpy as np
import pytest
from scipy import stats

from gpuens.backends.base import (
    Form,
    Mixture,
    ModelSearch,
    QuantileFunction,
    Samples,
    StationFolds,
    Summary,
)
from gpuens.models.bootstrap import neighbour_weights
from tests.backends.builds import EVERY_BACKEND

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
    """Return the rows' least-squares estimates, and the training rows' leave-one-out estimates."""
    x, y = X[column], Y[:N]
    left_out = [
        np.polyval(np.polyfit(np.delete(x[:N], i), np.delete(y, i), 1), x[i]) for i in range(N)
    ]
    return np.polyval(np.polyfit(x[:N], y, 1), x), np.array(left_out)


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
    estimates, _ = straight_line(0)
    rss, anomaly = ((Y - estimates)[:N] ** 2).sum(), X[0] - X[0, :N].mean()
    assert summary[[Summary.DF1, Summary.DF2]] == pytest.approx([2, 2])
    assert summary[Summary.GCV] == pytest.approx(N * rss / (N - 2) ** 2)
    assert summary[Summary.SIGMA2] == pytest.approx(rss / (N - 2))
    assert summary[Summary.PREDICTION] == pytest.approx(estimates[N])
    leverage = 1 / N + anomaly[N] ** 2 / (anomaly[:N] ** 2).sum()
    assert summary[Summary.LEVERAGE] == pytest.approx(leverage)


def test_press_and_its_estimates_equal_refitting_without_each_row(backend):
    (summary,), _, average = select(backend, FIRST, leave_one_out=True)
    _, left_out = straight_line(0)
    assert average[:N] == pytest.approx(left_out)
    assert summary[Summary.PRESS] == pytest.approx(((Y[:N] - left_out) ** 2).sum())


def test_the_ridge_shrinks_the_slope_and_not_the_intercept(backend):
    _, _, average = select(backend, FIRST, ridge=5.0)
    anomaly = X[0] - X[0, :N].mean()
    slope = anomaly[:N] @ Y[:N] / ((anomaly[:N] ** 2).sum() + 5)
    assert average == pytest.approx(Y[:N].mean() + slope * anomaly)


def test_model_weights_are_a_power_of_the_score_within_the_tolerance(backend):
    estimates = np.array([straight_line(column)[0] for column in (0, 1)])
    rss = ((Y - estimates)[:, :N] ** 2).sum(axis=1)
    excess = rss.max() / rss.min() - 1
    powers = {"power": 1.0, "power_per_year": 0.25}
    _, weight, average = select(backend, FIRST, SECOND, tolerance=1.01 * excess, **powers)
    assert weight == pytest.approx(rss**-4 / (rss**-4).sum())
    assert average == pytest.approx(weight @ estimates)
    _, weight, _ = select(backend, FIRST, SECOND, tolerance=0.99 * excess, **powers)
    assert weight.tolist() == (rss == rss.min()).tolist()


def test_neighbours_weigh_one_over_rank_plus_offset_and_the_earlier_wins_a_tie(backend):
    distance = np.array([[5.0, 2.0, 9.0, 2.0, 0.0]])  # the last is no training row
    arguments = distance, np.int32([4]), np.int32([3]), np.array([1.0])
    weight = backend.to_host(neighbour_weights(backend, *arguments))
    assert weight[0] == pytest.approx([1 / 4, 1 / 2, 0, 1 / 3, 0])


def test_a_mixtures_probability_is_the_weighted_sum_of_its_normals(backend):
    at = np.array([[-1e9, *np.linspace(-14, 24, 201), 1e9]])
    parts = np.array([[[0.75, 0, 0.25]], [[0, 99, 5]], [[1, 1, 2]]])
    found = backend.mixture_cdf(Mixture(*map(backend.to_device, parts)), backend.to_device(at))
    expected = 0.75 * stats.norm.cdf(at) + 0.25 * stats.norm.cdf(at, 5, 2)
    np.testing.assert_allclose(backend.to_host(found), expected, rtol=0, atol=1e-11)


def draw(backend, logit, limits=(-99, 0, 99, 0), order=None, transform="none", segments=None):
    """Draw one case into the second of two rows. By default a member equals its `logit`."""
    upload, members = backend.to_device, backend.blank_members(2, len(logit))
    first, intercept, slope = segments or ([0, len(logit)], [0], [1])
    arrays = np.int32([first]), np.float64([intercept]), np.float64([slope]), np.float64(logit)
    rest = np.float64([limits]), np.int64([order or range(len(logit))]), np.int32([1])
    backend.draw(QuantileFunction(*map(upload, arrays), transform), *map(upload, rest), members)
    untouched, drawn = backend.to_host(members)
    assert np.isnan(untouched).all()
    return drawn.tolist()


def test_each_rank_takes_its_segments_line_and_goes_to_its_member(backend):
    segments = [0, 1, 1, 4], [10, 77, 20], [1, 77, 2]  # the second holds no rank
    assert draw(backend, [-3, -1, 1, 3], order=[2, 0, 3, 1], segments=segments) == [18, 26, 7, 22]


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
    train = np.arange(N + 1) < N
    arrays = readings[None, None], np.full((1, 5), 0.5), train[None, None], target[None, None]
    folds = StationFolds(*map(backend.to_device, (*arrays, np.int32([[year]]))), power)
    weight = backend.to_host(backend.station_index(folds)[1]).ravel()
    qualifies = [1, 1, 0, 0, year < 0]  # with no year to forecast, none is silent in it
    assert weight == pytest.approx(0.5 * r**power * qualifies)
