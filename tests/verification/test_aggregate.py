"""From the scores of cases to those of groups."""

from math import nan

import numpy as np
import pytest
import xarray as xr

import gpuens
from tests.verification.ensembles import tiny_archive


def overall(archive, **options):
    return gpuens.verify(archive, **options).sel(issue="all")


def test_a_probability_on_a_bins_edge_falls_in_the_bin_above_except_for_one():
    members = [[0] * below + [9] * (10 - below) for below in (3, 6, 7, 10)]
    scores = overall(tiny_archive(members, [0] * 4), threshold=5)
    assert np.flatnonzero(scores.sharpness.values).tolist() == [3, 6, 7, 9]


def test_a_skill_counts_only_the_cases_that_have_a_climatology():
    archive = tiny_archive([[20], [500]], [25, 12])
    archive.in_training[:, :, 1] = False
    scores = overall(archive)
    assert scores.crps == (5 + 488) / 2
    assert [scores.crpss, scores.crpss_median_site] == pytest.approx([1 - 5 / 3.75] * 2)
    np.testing.assert_array_equal(scores.observed_frequency, [nan] * 9 + [0])


def test_a_constant_river_has_no_correlation_or_efficiency():
    scores = overall(tiny_archive([[1], [2], [3]], [0.1] * 3))
    assert np.isnan([scores.correlation, scores.r2, scores.nse, scores.mae_skill]).all()


def test_a_dry_year_is_left_out_of_the_percent_bias_and_two_years_give_no_correlation():
    scores = overall(tiny_archive([[1], [12]], [0, 10]))
    assert (scores.percent_bias, scores.nse) == (20, 1 - 5 / 50)
    assert np.isnan(scores.correlation)


def test_each_group_has_its_own_site_scores_and_an_empty_group_none():
    observed = [10, 11, 12, 40, 41, 42, 43]
    medians = [[12], [11], [10], [50], [51], [52], [53]]
    scores = gpuens.verify(tiny_archive(medians, observed), by=["issue", "wetness"])
    for issue in ("04-01", "all"):
        group = scores.sel(issue=issue)
        assert group.forecasts.values.tolist() == [3, 0, 4, 7]
        assert group.sites.values.tolist() == [1, 0, 1, 1]
        np.testing.assert_allclose(group.correlation[:3], [-1, nan, 1])
        np.testing.assert_allclose(group.mae, [4 / 3, nan, 10, 44 / 7])


def test_groups_of_sites_keep_their_order():
    sites = [tiny_archive([[10 + n], [20]], [10, 20], site=site) for n, site in enumerate("cab")]
    scores = gpuens.verify(xr.concat(sites, "site"), by=["year", "site"])
    assert scores.percent_bias.values.tolist() == [[0, 10, 20, 10], [0] * 4, [0, 5, 10, 5]]


def test_each_groups_sharpness_sums_to_one():
    scores = gpuens.verify(tiny_archive([[0], [99]], [10, 40]), by=["issue", "year"])
    assert (scores.sharpness.sum("bin") == 1).all()
