"""A held-out outcome comes back neither in a later year's row, nor in a verdict on 999."""

import logging

import numpy as np
import pandas as pd
import pytest

import gpuens
from gpuens.predictors.past_outcomes import PATTERNS, find_patterns
from tests.basins import AMERICAN_FORK, assert_same_bits

FORK = pd.read_csv(AMERICAN_FORK)[["year", "flow_apr_sep", "swe_jan1", "swe_apr1"]]
LAST_YEARS = "last year's outcome"
COLUMNS = {
    "acre-feet": (lambda y: 1000 * y.shift(), LAST_YEARS),
    "rounded": (lambda y: y.shift().round(-1), LAST_YEARS),
    "percent": (lambda y: (100 * y / y.mean()).round().shift(), LAST_YEARS),
    "deficit": (lambda y: (y.mean() - y.shift()) / y.std(), LAST_YEARS),
    "log": (lambda y: np.log(y.shift()), LAST_YEARS),
    "rank": (lambda y: y.rank(ascending=False).shift(), LAST_YEARS),
    "wet or dry": (lambda y: (1.0 * (y > y.median())).shift(), LAST_YEARS),
    "typo": (lambda y: (y * np.where(y.index == 4, 1e4, 1.233)).shift(), LAST_YEARS),
    "patched": (lambda y: y.shift().mask(y.index < 9, FORK.swe_jan1), LAST_YEARS),
    "lag 3": (lambda y: np.sqrt(y.shift(3)), "the outcome of 3 years before"),
    "change": (lambda y: y.diff().shift(), "the last change in the outcome"),
    "mean of 3": (lambda y: y.rolling(3).mean().shift().round(), "the mean of the last 3 outcomes"),
    "sum of 10": (lambda y: y.rolling(10).sum().shift(), "the mean of the last 10 outcomes"),
    "running": (lambda y: y.expanding().mean().shift(), "the mean of all earlier outcomes"),
}


def patterns_in_each_fold(series, outcome):
    held_out = np.eye(len(outcome), dtype=bool)[None]
    return find_patterns(np.array([series]), np.array([outcome]), ~held_out, held_out)[0]


def members(table, year, **settings):
    data = {"table": table, "target": "flow_apr_sep"}
    job = {"data": data, "hindcast": {"members": 20, "repeats": 20, "method": "ols"} | settings}
    return gpuens.hindcast(job).sel(year=year)


@pytest.fixture
def saved(tmp_path):
    def save(table, name="fork.csv"):
        table.to_csv(tmp_path / name, index=False)
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", COLUMNS)
def test_every_fold_recognizes_a_column_of_past_outcomes(name):
    make, words = COLUMNS[name]
    (found,) = patterns_in_each_fold([make(FORK.flow_apr_sep)], FORK.flow_apr_sep)
    assert found.min() >= 0
    assert {PATTERNS[index].words for index in found} == {words}


def test_unrelated_trending_and_sparse_columns_are_left_alone():
    random, y = np.random.default_rng(0), FORK.flow_apr_sep
    baseflow = y.shift() + random.normal(0, y.std(), len(y))
    after_the_wettest = 1.0 * (y.shift() == y.max())
    noise = random.normal(size=(200, len(y)))
    columns = [*FORK.to_numpy().T, 0 * y, np.nan * y, baseflow, after_the_wettest, *noise]
    assert patterns_in_each_fold(columns, y).max() == -1


def test_a_folds_verdict_does_not_hang_on_its_held_out_outcome():
    """The columns lie about the threshold, so that one more pair of years would often tip it."""
    random, y = np.random.default_rng(1), FORK.flow_apr_sep.to_numpy()
    columns = np.append(np.nan, y[:-1]) + random.normal(0, 0.33 * y.std(), (100, len(y)))
    before = patterns_in_each_fold(columns, y)[:, 12]
    columns[:, 13], y = -400, np.where(np.arange(len(y)) == 12, 5000, y)
    assert 0.2 < (before == 0).mean() < 0.8
    np.testing.assert_array_equal(patterns_in_each_fold(columns, y)[:, 12], before)


@pytest.mark.parametrize(
    ("name", "settings", "years_lost"),
    [
        ("rounded", {}, 1),
        ("log", {"method": "blend", "validation": "drop10"}, None),
        ("lag 3", {"method": "fear"}, None),
        ("mean of 3", {}, None),
        ("sum of 10", {"method": "pcr"}, None),
        ("running", {"method": "zscore"}, None),
    ],
)
def test_a_held_out_outcome_cannot_return(saved, name, settings, years_lost, caplog):
    def run(y):
        past = COLUMNS[name][0](y)
        return members(saved(FORK.assign(flow_apr_sep=y, past=past)), 1980, **settings)

    with caplog.at_level(logging.INFO, "gpuens"):
        before = run(FORK.flow_apr_sep)
    assert caplog.text.count(f"'past' follows {COLUMNS[name][1]}") == 1
    after = run(FORK.flow_apr_sep.mask(FORK.year == 1980, 400))
    assert (before.status == 0).any()
    assert_same_bits(before.volume, after.volume)
    if years_lost:
        assert before.training_size.item() == len(FORK) - 1 - 2 * years_lost


def test_a_series_of_past_outcomes_is_withheld_too(saved):
    def run(y):
        rows = pd.DataFrame({"date": FORK.year.astype(str) + "-09-30", "af": 1000 * y})
        series = {"past": {"file": saved(rows, "past.csv"), "max_age_days": 300}}
        data = {"table": saved(FORK.assign(flow_apr_sep=y)), "target": "flow_apr_sep"}
        return gpuens.hindcast({"data": data, "series": series}, members=20).sel(year=1980)

    before = run(FORK.flow_apr_sep)
    assert before.predictor_weight.sel(predictor="past") > 0
    assert_same_bits(before.volume, run(FORK.flow_apr_sep.mask(FORK.year == 1980, 400)).volume)


@pytest.mark.parametrize("validation", ["loo", "drop10", "retroactive"])
def test_a_held_out_800_does_not_make_999_true(saved, validation):
    def run(held_out):
        y = FORK.flow_apr_sep.mask(FORK.year == 1970, 999).mask(FORK.year == 1980, held_out)
        table = saved(FORK.assign(flow_apr_sep=y, past=y.shift()))
        return members(table, 1980, validation=validation)

    small, large = run(40), run(800)
    assert_same_bits(small.volume, large.volume)
    assert small.volume.max() < 200


def test_a_forecasts_normal_leaves_out_what_the_earlier_years_show_to_be_a_code(saved):
    y = FORK.flow_apr_sep.mask(FORK.year == 1961, 999).mask(FORK.year == 1980, 800)
    outlook = gpuens.forecast(saved(FORK.assign(flow_apr_sep=y)), 1980, target="flow_apr_sep")
    assert outlook.normal_period.item() == "1962-1979"
