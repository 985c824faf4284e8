"""Members that are evenly spaced quantiles, beside random samples of the same distribution.

Every forecast and every outcome is standard normal, so the true CRPS is 1 / sqrt(pi), the true RPS
of the terciles is 4 / 9, and no forecast has skill.
"""

import numpy as np
import pytest
from scipy.special import ndtri

import gpuens
from tests.verification.ensembles import tiny_archive

CASES = 4000
CRPS, RPS = 1 / np.sqrt(np.pi), 4 / 9


def normal_quantiles(count):
    return ndtri((np.arange(count) + 0.5) / count)


def archive_of(members):
    return tiny_archive(members, normal_quantiles(CASES), record=normal_quantiles(300))


def even(members):
    archive = archive_of(np.tile(normal_quantiles(members)[::-1], (CASES, 1)))
    archive.volume.attrs |= {"sampling": "even_quantiles", "ensemble_size": members}
    return archive


def sampled(members):
    return archive_of(np.random.default_rng(0).normal(size=(CASES, members)))


def overall(archive):
    return gpuens.verify(archive).sel(issue="all")


@pytest.mark.parametrize(("make", "tolerance"), [(even, 0.008), (sampled, 0.02)])
def test_the_fair_scores_of_ten_members_are_those_of_their_distribution(make, tolerance):
    scores = overall(make(10))
    assert [scores.fair_crps, scores.fair_rps] == pytest.approx([CRPS, RPS], rel=tolerance)
    assert [scores.fair_crpss, scores.fair_rpss] == pytest.approx([0, 0], abs=1.5 * tolerance)


def test_ten_even_quantiles_have_a_flat_histogram_and_a_full_band():
    scores = overall(even(10))
    np.testing.assert_allclose(scores.rank_histogram, 0.1, atol=1e-3)
    assert scores.width == pytest.approx(ndtri(0.95) + ndtri(0.85))


def test_even_quantiles_gain_nothing_on_a_random_sample_in_a_comparison():
    result = gpuens.compare({"even": even(10), "sampled": sampled(10)}).sel(issue="all")
    np.testing.assert_allclose(result.score, CRPS, rtol=0.02)


def test_one_member_has_no_fair_score():
    scores = overall(even(1))
    assert np.isnan([scores.fair_crps, scores.fair_rps]).all()


def test_the_mark_survives_storage_and_selection_but_not_a_choice_of_members(basin, tmp_path):
    basin.run(tmp_path / "a.zarr", method="ols", workers=1)
    part = gpuens.open_archive(tmp_path / "a.zarr").sel(site=["beta"], year=slice(2010, None))
    whole, some = overall(part), overall(part.isel(member=slice(10)))
    assert (whole.fair_crps, whole.fair_rps) == (whole.crps, whole.rps)
    assert some.fair_crps < 0.95 * some.crps
