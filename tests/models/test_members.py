"""Members are evenly spaced quantiles, and member k is one scenario at every site and date."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpuens
from gpuens.backends.base import Mixture
from gpuens.backends.select import host_backend
from gpuens.models.members import draw_members
from gpuens.models.ols import Prediction
from tests.predictors.batches import last_year_of, table_inputs

SIZES = [1, 2, 1000, 100_001]
NO_LIMITS = np.array([[-1e30, 0, 1e30, 0]])


def case_of(years):
    return last_year_of(table_inputs(np.ones(years), [np.ones(years)]), host_backend())


def drawn(mixture, members, errors=(0.0, 0.0)):
    """Draw one case. With no errors to go by, its members come in rising order."""
    cases = case_of(len(errors))
    out = np.empty((1, members), np.float32)
    draw_members(cases, mixture, np.array([errors]), NO_LIMITS, np.array([0]), out)
    return out[0]


def mixture_of(weight, centre, spread=None):
    return Mixture(*(part and np.array([part], float) for part in (weight, centre, spread)))


def probabilities(members):
    return (np.arange(members) + 0.5) / members


@pytest.mark.parametrize("members", SIZES)
@pytest.mark.parametrize(("mean", "std"), [(5, 2), (5e12, 1e12), (-5e-9, 1e-9)])
def test_the_member_of_rank_i_is_the_quantile_at_i_plus_a_half_over_m(members, mean, std):
    found = drawn(mixture_of([3], [mean], [std]), members)
    expected = stats.norm.ppf(probabilities(members), mean, std)
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.004 * std)


@pytest.mark.parametrize("members", SIZES)
@pytest.mark.parametrize("df", [3, 5, 30])
def test_students_t_keeps_its_long_tails(members, df):
    prediction = Prediction(*np.array([[0.0], [1.0], [df]]), fitted=np.array([True]))
    found = drawn(prediction.mixture(case_of(2), "none"), members)
    expected = stats.t.ppf(probabilities(members), df)
    np.testing.assert_allclose(found, expected, rtol=0.03, atol=0.003)


@pytest.mark.parametrize("members", SIZES)
@pytest.mark.parametrize("share", [0.5, 0.7, 0.97])
def test_a_mixture_with_two_peaks(members, share):
    found = drawn(mixture_of([share, 0, 1 - share], [0, np.nan, 10], [1, np.inf, 2]), members)
    below = share * stats.norm.cdf(found) + (1 - share) * stats.norm.cdf(found, 10, 2)
    np.testing.assert_allclose(below, probabilities(members), rtol=0, atol=0.003)
    assert (np.diff(found) >= 0).all()


@pytest.mark.parametrize("members", SIZES)
def test_each_possible_value_gets_its_share_of_the_members(members):
    found = drawn(mixture_of([2, 0, 1, 4], [7, np.nan, -3, 0]), members)
    values = stats.rv_discrete(values=([-3, 0, 7], [1 / 7, 4 / 7, 2 / 7]))
    np.testing.assert_array_equal(found, values.ppf(probabilities(members)))


@pytest.mark.parametrize("value", [0, 12.5, -1e15])
@pytest.mark.parametrize("spread", [None, [0], [1e-200]])
def test_with_no_spread_every_member_is_the_centre(value, spread):
    np.testing.assert_allclose(drawn(mixture_of([1], [value], spread), 99), value, 1e-7, 1e-20)


def test_a_component_with_no_spread_holds_its_share_among_others():
    found = drawn(mixture_of([1, 1], [5, 5], [0, 1]), 1000)
    assert np.abs(found[250:750] - 5).max() < 0.08
    assert found[[99, 900]] == pytest.approx(5 + stats.norm.ppf([0.199, 0.801]), abs=0.003)


ERRORS = np.random.default_rng(0).normal(size=(2, 40))


@cache
def ordered_by(first, second):
    """Draw many normal members, in the order that a mix of the two sets of errors gives."""
    return drawn(mixture_of([1], [0], [1]), 100_000, first * ERRORS[0] + second * ERRORS[1])


@pytest.mark.parametrize("mix", [(9, 0), (1, 1), (0, 1), (-1, 0.5)])
def test_members_correlate_as_the_errors_do(mix):
    errors = ERRORS[0], mix @ ERRORS
    expected = errors[0] @ errors[1] / np.prod(np.linalg.norm(errors, axis=1))
    assert np.corrcoef(ordered_by(1, 0), ordered_by(*mix))[0, 1] == pytest.approx(
        expected, abs=0.02
    )


def test_the_wettest_scenario_at_one_site_is_never_the_driest_at_a_like_one():
    assert np.abs(ordered_by(1, 0) - ordered_by(1, 0.05)).max() < 1.2


def test_the_weights_of_many_members_are_not_all_in_memory_at_once():
    tracemalloc.start()
    drawn(mixture_of([1], [0], [1]), 100_000, np.ones(200))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * 200 * 100_000 / 4


BASINS, SITES, YEARS = 16, 5, 30


@pytest.fixture(scope="module")
def basins(tmp_path_factory):
    """Hindcast basins of five sites, whose errors correlate at 0.7 within a basin."""
    random, shape = np.random.default_rng(3), (BASINS, SITES, YEARS)
    snow, soil, luck = random.normal(size=(3, *shape))
    weather = random.normal(size=(BASINS, 1, YEARS))
    flow = (20 + 2 * snow + 0.4 * soil + 0.7**0.5 * weather + 0.3**0.5 * luck) ** 2
    site, year = np.divmod(np.arange(flow.size), YEARS)
    columns = {"site_id": 100 + site, "year": 1990 + year, "flow": flow, "snow": snow, "soil": soil}
    path = tmp_path_factory.mktemp("members") / "basins.csv"
    pd.DataFrame({name: values.ravel() for name, values in columns.items()}).to_csv(
        path, index=False
    )
    predictors = {"03-01": ["snow"], "04-01": ["snow", "soil"]}
    data = {"table": path, "target": "flow", "predictors": predictors}
    run = gpuens.hindcast({"data": data}, members=200)
    return run.volume.values.reshape(BASINS, SITES, 2, YEARS, -1), flow


def coverage(members, observed):
    low, high = np.quantile(members, [0.1, 0.9], axis=-1)
    return ((low <= observed) & (observed <= high)).mean()


def test_sums_over_sites_are_calibrated_whether_or_not_their_errors_correlate(basins):
    members, flow = basins[0][:, :, 1], basins[1]
    assert 0.76 < coverage(members.sum(axis=1), flow.sum(axis=1)) < 0.86
    apart = (
        values[:15].reshape(5, 15, *values.shape[2:]).sum(axis=0) for values in (members, flow)
    )
    assert 0.76 < coverage(*apart) < 0.86
    unrelated = np.random.default_rng(0).permuted(members, axis=-1)
    assert coverage(unrelated.sum(axis=1), flow.sum(axis=1)) < 0.62


def test_a_member_goes_together_across_issue_dates_but_not_across_years(basins):
    z = stats.zscore(basins[0], axis=-1)
    assert (z[:, :, 0] * z[:, :, 1]).mean() > 0.88  # the errors' correlation is 0.93
    across_years = (z[..., 1:, :] * z[..., :-1, :]).mean(axis=-1)
    assert abs(across_years.mean()) < 0.06
    assert z.mean(axis=-2).std() < 1.2 / YEARS**0.5
