import numpy as np
import pytest
from scipy.stats import binomtest

from gpuens.verification.significance import share_interval, site_skills, skill_interval


@pytest.mark.parametrize("copies", [1, 50])
@pytest.mark.parametrize("hits", [0, 15, 22, 26])
def test_forecasts_that_hit_and_miss_together_count_as_one_a_year(hits, copies):
    found = share_interval(copies * (np.arange(26) < hits), np.full(26, copies))
    assert found == pytest.approx(binomtest(hits, 26).proportion_ci())


@pytest.mark.parametrize(("years", "forecasts"), [(6, 100), (26, 4), (26, 100)])
@pytest.mark.parametrize("correlation", [0.3, 0.9])
def test_a_calibrated_band_is_seldom_faulted(years, forecasts, correlation):
    random = np.random.default_rng(0)
    errors = np.sqrt(correlation) * random.normal(size=(500, years, 1))
    errors = errors + np.sqrt(1 - correlation) * random.normal(size=(500, years, forecasts))
    hits = (abs(errors) < 1.2816).sum(axis=-1)
    low, high = np.array([share_interval(one, np.full(years, forecasts)) for one in hits]).T
    assert np.mean((low > 0.8) | (high < 0.8)) < 0.07


def test_independent_forecasts_narrow_the_interval():
    hits = np.random.default_rng(0).binomial(100, 0.87, 26)
    assert 0.82 < share_interval(hits, np.full(26, 100))[0] < 0.87


def test_copies_of_a_site_leave_the_median_sites_interval_as_it_is():
    yearly = np.random.default_rng(0).gamma(2, [1, 1.2], (20, 2))
    skills = site_skills(*np.tile(yearly.T[:, None], (1, 30, 1)))
    assert skills.median_interval == pytest.approx(skill_interval(yearly, 0)[:, 0, 1])


def test_few_sites_without_skill_win_or_lose():
    skills = site_skills(*np.random.default_rng(0).gamma(2, 1, (2, 1000, 26)))
    assert 0.03 < skills.is_significant.mean() < 0.08
