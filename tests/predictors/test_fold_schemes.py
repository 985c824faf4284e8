"""`make_folds` on a few years, with each fold written as in its docstring."""

from types import SimpleNamespace

import numpy as np
import pytest

from gpuens.data.job import Hindcast
from gpuens.predictors.folds import make_folds


def folds_of(*records, forecast=None, block=None, outside=(), settings=None, **options):
    """A record has an x for each year from 2001 that has an outcome, and a dot for one without."""
    years = 2001 + np.arange(len(records[0]))
    inputs = SimpleNamespace(
        sites=records,
        years=years,
        outcome=np.where([[mark == "x" for mark in record] for record in records], 1.0, np.nan),
        trainable=~np.isin(years, outside),
        outcome_check=None,
    )
    forecast = forecast or slice(0, len(years))
    inputs.may_be_code = np.zeros(inputs.outcome.shape, dtype=bool)
    return make_folds(inputs, Hindcast(**settings or {}), forecast, block or forecast, **options)


def drop10(*records, repeats=20, seed=0, **options):
    settings = {"validation": "drop10", "repeats": repeats, "seed": seed}
    return folds_of(*records, settings=settings, **options)


def drawn(folds, site=0):
    """Each real fold's years: T if trained on, h if held out, and a dot if neither."""
    assert not (folds.train & folds.held_out).any()
    marks = np.select([folds.train, folds.held_out], ["T", "h"], ".")
    return ["".join(fold) for fold in marks[site, folds.real[site]]]


def listed(folds, site=0):
    real = folds.real[site]
    return list(
        zip(folds.repeat[site, real], folds.year[site, real], drawn(folds, site), strict=True)
    )


def test_loo_holds_out_only_the_forecast_year():
    folds = folds_of("xxxx", "x.xx")
    assert drawn(folds, 0) == ["hTTT", "ThTT", "TThT", "TTTh"]
    assert drawn(folds, 1) == ["h.TT", "ThTT", "T.hT", "T.Th"]
    assert folds.year.tolist() == [[0, 1, 2, 3]] * 2
    assert folds.repeat.tolist() == [[0] * 4] * 2


def test_loo_for_traces_holds_out_the_following_years_too():
    assert drawn(folds_of("xxxx", held_out_years=2)) == ["hhTT", "ThhT", "TThh", "TTTh"]


def test_retroactive_holds_out_the_forecast_year_and_all_later_ones():
    folds = folds_of("x.xx", settings={"validation": "retroactive"})
    assert drawn(folds) == ["hhhh", "Thhh", "T.hh", "T.Th"]


def test_a_year_outside_train_years_is_forecast_but_never_trained_on():
    assert drawn(folds_of("xxx", outside=[2003])) == ["hT.", "Th.", "TTh"]


@pytest.mark.parametrize(
    ("years", "dropped"), [(1, 1), (4, 1), (14, 1), (15, 2), (24, 2), (25, 3), (104, 10)]
)
def test_drop10_drops_a_tenth_with_a_half_rounded_up_and_at_least_one(years, dropped):
    folds = drop10("x" * years, repeats=3)
    assert folds.repeat[0].tolist() == np.repeat([0, 1, 2], dropped).tolist()
    assert {(fold.count("h"), fold.count("T")) for fold in drawn(folds)} == {
        (dropped, years - dropped)
    }


@pytest.mark.parametrize(("others", "dropped"), [(4, 0), (5, 1), (15, 2)])
def test_drop10_also_drops_a_tenth_of_the_years_that_are_only_trained_on(others, dropped):
    folds = drop10("x" * (others + 2), forecast=slice(others, others + 2))
    assert {(fold[:others].count("h"), fold[others:].count("h")) for fold in drawn(folds)} == {
        (dropped, 1)
    }
    assert set(folds.year[0]) == {others, others + 1}


def test_drop10_counts_only_years_that_have_an_outcome_and_may_be_used():
    folds = drop10("x" * 5 + "x" * 14 + "." * 6, forecast=slice(5, 25), outside=[2001])
    assert {(fold[:5], fold.count("h"), fold[19:]) for fold in drawn(folds)} == {
        (".TTTT", 1, "......")
    }


def test_drop10_forecasts_each_dropped_year_once_in_order():
    folds = listed(drop10("x" * 30))
    patterns = {repeat: pattern for repeat, _, pattern in folds}
    assert folds == [
        (repeat, year, patterns[repeat])
        for repeat in range(20)
        for year in range(30)
        if patterns[repeat][year] == "h"
    ]


def test_drop10_keeps_the_draws_that_existing_archives_were_made_with():
    # These come from gpuens 0.1.0. A run that is resumed must drop the same years.
    assert drop10("x" * 20, repeats=3, seed=0).year.tolist() == [[7, 13, 0, 8, 12, 19]]
    assert drop10("x" * 20, repeats=3, seed=7).year.tolist() == [[17, 19, 0, 3, 3, 4]]


def test_drop10_pads_a_site_with_fewer_folds_and_the_padding_trains_on_nothing():
    long, short = "x" * 20, "." * 10 + "x" * 10
    folds = drop10(long, short, "." * 20, repeats=2)
    assert folds.real.tolist() == [[True] * 4, [True, True, False, False], [False] * 4]
    assert not folds.train[~folds.real].any()
    assert listed(folds, 0) == listed(drop10(long, repeats=2))
    assert listed(folds, 1) == listed(drop10(short, repeats=2))


@pytest.mark.parametrize("validation", ["loo", "retroactive", "drop10"])
def test_a_year_has_the_same_folds_in_any_block(validation):
    options = {"forecast": slice(6, 30), "settings": {"validation": validation, "repeats": 20}}
    whole = listed(folds_of("x" * 30, **options))
    block = listed(folds_of("x" * 30, block=slice(11, 18), **options))
    assert len(block) >= 7
    assert block == [fold for fold in whole if 11 <= fold[1] < 18]


def test_a_part_of_the_folds_is_cut_by_site_and_then_by_fold():
    part = folds_of("xxxx", "x.xx").part(slice(1, 2), slice(2, 4))
    assert part.year.tolist() == [[2, 3]]
    assert drawn(part) == ["T.hT", "T.Th"]
