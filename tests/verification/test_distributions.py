from math import nan

import numpy as np
import pytest
from scipy.stats import norm

from gpuens.verification.distributions import (
    Ensembles,
    Quantiles,
    count_at_or_below,
    crps,
    quantile_losses,
    quantiles_of,
    sorted_quantiles,
    split_by_gaps,
)
from tests.verification.ensembles import tiny_archive


def quantiles(stated, levels):
    return Quantiles(np.array([stated], float), np.array(levels))


def probabilities(forecast, *volumes):
    return forecast.probability_below(np.array([volumes], float))[0]


def test_quantiles_are_interpolated_between_the_values_that_are_there():
    values = np.array([[0, 10, 30, 70], [0, 10, nan, nan], [5, nan, nan, nan], [nan] * 4])
    expected = [[0, 20, 70], [0, 5, 10], [5, 5, 5], [nan] * 3]
    np.testing.assert_array_equal(sorted_quantiles(values, [0, 0.5, 1]), expected)


def test_members_give_any_level_but_stated_quantiles_only_their_own():
    stated = quantiles_of(tiny_archive([[30, 10, 20]], [0]), [0.25, 0.75])
    assert stated.values.tolist() == [[[[15, 25]]]]
    again = quantiles_of(stated.to_dataset(name="quantile"), [0.25, 0.5])
    np.testing.assert_array_equal(again.squeeze(), [15, nan])


def test_the_quantile_loss_is_twice_the_pinball_loss():
    assert quantile_losses([4, 12, 20], 10, np.array([0.1, 0.5, 0.75])) == pytest.approx(
        [1.2, 2, 5]
    )


def test_the_crps_ignores_gaps_and_the_fair_one_needs_two_members():
    members, observed = np.array([[0, 4, 8], [0, 4, nan], [4, nan, nan], [nan] * 3]), np.full(4, 9)
    plain, fair = crps(members, observed)
    np.testing.assert_allclose(plain, [5 - 32 / 18, 7 - 8 / 8, 5, nan])
    np.testing.assert_allclose(fair, [5 - 32 / 12, 7 - 2, nan, nan])


@pytest.mark.parametrize("members", [1, 2, 3, 7, 8, 9, 100])
def test_the_binary_search_counts_as_a_comparison_of_every_member_does(members):
    random, choices = np.random.default_rng(members), [nan, 0, 1, 2, 3, 4, 5]
    values, limits = np.sort(random.choice(choices, (50, members))), random.choice(choices, (50, 4))
    expected = (values[:, None] <= limits[..., None]).sum(axis=-1)
    np.testing.assert_array_equal(count_at_or_below(values, limits), expected)


def test_a_single_precision_member_ties_with_the_volume_that_it_equals():
    forecast = Ensembles(np.array([[0.1, 0.3]], np.float32))
    assert probabilities(forecast, 0.05, 0.1, 0.3).tolist() == [0, 0.5, 1]


def test_a_normal_distributions_quantiles_give_it_back():
    levels, volumes = [0.1, 0.5, 0.9], [50, 90, 100, 110, 150]
    forecast = quantiles(norm.ppf(levels, 100, 20), levels)
    assert probabilities(forecast, *volumes) == pytest.approx(norm.cdf(volumes, 100, 20))


def test_the_normal_score_is_linear_between_quantiles_even_if_they_cross():
    forecast = quantiles([10, 30, 20, 90], norm.cdf([-2, -1, 1, 1.5]))
    expected = norm.cdf([-3, -1.5, -1, 0, 1.25, 2])
    assert probabilities(forecast, 0, 15, 20, 25, 60, 150) == pytest.approx(expected)


@pytest.mark.parametrize(("stated", "levels"), [([5], [0.5]), ([5, 5], [0.1, 0.9])])
def test_a_single_value_is_certain(stated, levels):
    assert probabilities(quantiles(stated, levels), 4, 5, 6).tolist() == [0, 1, 1]


def test_ranks_are_bounded_by_the_levels_or_evenly_spaced():
    assert quantiles([1, 2], [0.1, 0.7]).rank_edges.tolist() == [0, 0.1, 0.7, 1]
    assert Ensembles(np.zeros((1, 3))).rank_edges.tolist() == [0, 0.25, 0.5, 0.75, 1]


def test_rows_are_split_by_their_number_of_members_or_by_their_levels():
    values = np.array([[3, nan, 1], [6, 5, 4], [nan, 8, 7]])
    ensembles = [
        (rows.tolist(), each.values.tolist()) for rows, each in split_by_gaps(values, None)
    ]
    assert ensembles == [([0, 2], [[1, 3], [7, 8]]), ([1], [[4, 5, 6]])]
    split = split_by_gaps(values, np.array([0.1, 0.5, 0.9]))
    stated = {rows.item(): (each.levels.tolist(), *each.stated.tolist()) for rows, each in split}
    assert stated[0] == ([0.1, 0.9], [3, 1])
    assert stated[2] == ([0.5, 0.9], [8, 7])


def test_a_volume_that_equals_tied_quantiles_has_the_highest_of_their_levels():
    assert probabilities(quantiles([0, 0, 10], [0.1, 0.5, 0.9]), 0) == pytest.approx([0.5])
