"""The scores of single cases at their edges: ties, gaps, and too little climatology."""

from math import nan

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from gpuens.archive import read
from gpuens.verification.distributions import quantiles_of
from gpuens.verification.groups import Groups
from gpuens.verification.metrics import Scoring, Threshold
from gpuens.verification.verify import Verifier
from tests.verification.ensembles import tiny_archive


def cases(archive, **scoring):
    columns = Verifier(Groups.of(archive, "issue"), Scoring(**scoring)).read_cases(archive)
    table = pd.DataFrame(columns).dropna(subset="observed", ignore_index=True) if columns else []
    return table if len(table) else None


def case(members, observed, *record, **scoring):
    return cases(tiny_archive([members], [observed], *record), **scoring).iloc[0]


def test_a_case_needs_an_observation_and_any_one_member():
    archive = tiny_archive([[1, 2], [nan, nan], [1, nan], [1, 2]], [nan, 5, 5, 5])
    assert cases(archive).year.tolist() == [2, 3]
    assert cases(archive.isel(year=[0, 1])) is None


def test_a_case_needs_every_level_that_was_asked_for():
    archive = tiny_archive([[10, 30]], [5])
    table = archive.drop_vars("volume").assign(quantile=quantiles_of(archive, [0.1, 0.5]))
    assert cases(table, levels=(0.5,))["median"].tolist() == [20]
    assert cases(table, levels=(0.5, 0.9)) is None


def test_climatology_is_the_training_years_or_else_all_but_the_year_forecast():
    archive = tiny_archive([[0]], [0], [30, 6, 99, 30]).assign_coords(year=[1903])
    expected = 22 - 4 * 24 / 18  # the CRPS of 6, 30 and 30
    assert cases(archive.drop_vars("in_training")).climatology_crps[0] == pytest.approx(expected)
    archive.in_training[..., 1:3] = [True, False]
    assert cases(archive).climatology_crps[0] == pytest.approx(expected)


def test_each_issue_date_may_have_its_own_training_years():
    april = tiny_archive([[0]], [0], [30, 6, 99, 30])
    may = april.copy(deep=True).assign_coords(issue=["05-01"])
    may.in_training[..., 2] = False
    both = xr.concat([april, may], "issue", data_vars="minimal")
    alone = [cases(archive).climatology_crps[0] for archive in (april, may)]
    assert cases(both).climatology_crps.tolist() == alone
    assert alone[0] != alone[1]


def test_two_years_are_no_climatology_but_a_fixed_threshold_needs_none():
    scores = case([1, 3], 1, [10, nan, 20])
    assert scores.filter(regex="climatology|^rps|fair_rps|likelihood|brier|prob").isna().all()
    fixed = case([1, 3], 1, [10, nan, 20], threshold=Threshold(2, is_quantile=False))
    assert fixed.brier == 0.25
    assert np.isnan(fixed.climatology_brier)


def test_a_fixed_thresholds_climatology_is_the_share_of_years_at_or_below_it():
    scores = case([9, 30], 20, [10, 20, nan, 20, 40], threshold=Threshold(20, is_quantile=False))
    assert (scores.event, scores.probability, scores.climatology_brier) == (1, 0.5, 0.25**2)


@pytest.mark.parametrize("record", [[0, 0, 5, 9], [0, 0, 0, 5, 9, 9]])
def test_years_tied_at_a_tercile_all_count_as_at_or_below_it(record):
    scores = case([0, 0, 0, 7], 0, record)
    assert scores.climatology_brier == pytest.approx(0.5**2)
    assert scores.likelihood == pytest.approx(0.75 / 0.5)


def test_an_observation_on_the_bands_end_is_covered():
    archive = tiny_archive([[0.1, 0.1], [0.7, 0.7], [2, 2]], [0.1, 0.7, 3])
    assert cases(archive).coverage.tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("levels", "nominal", "median"),
    [((0.05, 0.1, 0.9, 0.95), 0.8, nan), ((0.1, 0.2, 0.5), 0.4, 50), ((0.6,), nan, nan)],
)
def test_the_band_is_the_80_percent_one_or_else_the_widest(levels, nominal, median):
    scores = case([0, 100], 25, levels=levels)
    found = scores[["nominal_coverage", "width", "coverage", "median"]]
    np.testing.assert_allclose(found, [nominal, 100 * nominal, nominal / nominal, median])


def test_only_two_members_or_more_have_fair_scores():
    fair = ["fair_crps", "fair_rps"]
    assert case([15, 25], 25)[fair].tolist() == [0, 0]
    assert case([15], 25)[fair].isna().all()
    assert case([15, 25], 25, levels=(0.1, 0.9))[fair].isna().all()


def test_quantiles_are_set_against_the_same_quantiles_of_climatology():
    assert case([0, 1], 0, levels=(0.1, 0.9)).climatology_crps == pytest.approx(25 - 2 * 24 / 8)


def test_a_tied_observation_takes_each_rank_that_it_could_have():
    ranks = cases(tiny_archive([[0, 0.1, 0.1, 9]] * 300, [0.1] * 300))
    shares = ranks.rank_from.round(6).value_counts(normalize=True).to_dict()
    assert shares == pytest.approx({0.2: 1 / 3, 0.4: 1 / 3, 0.6: 1 / 3}, abs=0.07)
    np.testing.assert_allclose(ranks.rank_to - ranks.rank_from, 0.2)


def test_cases_do_not_depend_on_the_pieces(monkeypatch):
    sites = [tiny_archive([[0] * 50] * 3, [0] * 3, site=site) for site in "ab"]
    archive = xr.concat(sites, "site")
    whole = cases(archive)
    monkeypatch.setattr(read, "VALUES_IN_A_PIECE", 1)
    assert cases(archive).equals(whole)


def test_the_default_seed_breaks_ties_as_the_first_release_did():
    once = tiny_archive([[0] * 99] * 2, [0, 0])
    twice = once.assign(once[["volume", "in_training"]].expand_dims(repeat=2, axis=3))
    assert (100 * cases(once).rank_from).round().tolist() == [24, 77]
    assert (100 * cases(twice).rank_from).round().tolist() == [24, 68, 77, 81]


def test_each_site_is_scored_against_its_own_observations():
    sites = [
        tiny_archive([[1]] * 2, [5, nan], site="a"),
        tiny_archive([[1]] * 2, [nan, 7], site="b"),
    ]
    found = cases(xr.concat(sites, "site"))[["site", "year", "observed"]]
    assert found.to_numpy().tolist() == [[0, 0, 5], [1, 1, 7]]


def test_the_likelihood_score_is_three_times_the_observed_terciles_probability():
    archive = tiny_archive([[15, 25, 25, 35, 35, 35]] * 3, [10, 25, 40])
    assert cases(archive).likelihood.tolist() == pytest.approx([3 / 6, 6 / 6, 9 / 6])
