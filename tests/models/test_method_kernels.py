"""The compiled kernels of `zscore` and `pcr` against their NumPy functions, on awkward records."""

import dataclasses

import numpy as np
import pytest

from gpuens.backends.numpy import NumpyBackend
from gpuens.models.pcr import choose_variables, regress_on_components
from gpuens.models.zscore import index_of_best_days, index_of_columns
from gpuens.predictors.best_days import best_days, fill_gaps
from tests.backends.builds import COMPILED

pytestmark = pytest.mark.parametrize("backend", COMPILED)
YEARS, FOLDS = 23, 11
DAYS_OVER = np.array([0, 3, 70, 70, 151, 190, 301, 364])
SITE_STATION = np.array([[0, 1, 2, 3, 4, 5, 6], [6, 2, -1, -1, -1, -1, -1], [-1] * 7])
WETNESS = np.random.default_rng(0).uniform(0.5, 1.5, YEARS)


def agreed(backend, kernel, *arguments):
    """Return a kernel's result on NumPy, after checking that the back end gives the same."""
    expected, got = (kernel(each, *arguments) for each in (NumpyBackend(), backend))
    is_several = dataclasses.is_dataclass(expected)
    for name, values in vars(expected).items() if is_several else [("out", expected)]:
        found = backend.to_host(getattr(got, name) if is_several else got)
        np.testing.assert_allclose(found, values, rtol=1e-8, atol=1e-8, err_msg=name)
    return expected


def daily_records():
    """Snow (station, day, year) in tenths, so that days tie, with a flaw at each station."""
    random, season = np.random.default_rng(1), np.sin(np.linspace(-0.3, 4.5, 366))[:, None]
    noise = random.normal(0, 0.01, (7, 366, YEARS)).cumsum(axis=1)
    snow = np.round(np.maximum(20 * season, 0) * np.abs(WETNESS + noise), 1)
    snow[0, random.random(snow[0].shape) < 0.018] = np.nan  # near the limit of 8 days
    snow[1, :, :7] = snow[1, :5, 7] = np.nan  # it opens late
    snow[1, 60:100] = snow[1, 59]
    snow[2, np.arange(366)[:, None] > random.integers(40, 500, YEARS)] = np.nan  # years end early
    snow[2, :, -5:] = np.nan  # it closes
    snow[3] = 2.5
    snow[4] = np.nan
    snow[5] = snow[5] / WETNESS**3  # it falls as the target rises
    snow[6] = np.transpose([np.roll(days, random.integers(60)) for days in snow[6].T])  # peaks vary
    snow[6, 330:, 3] = 900  # the highest normal depends on whether this year is held out
    return snow


def folds(issues):
    """Return in_fold (site, fold, year), then train, target (case, year) and forecast_year."""
    random, shape = np.random.default_rng(2), (len(SITE_STATION), issues, FOLDS, YEARS)
    year = random.integers(0, YEARS, (shape[0], 1, FOLDS, 1))
    share = np.linspace(1.3, 0.3, FOLDS)[:, None]
    in_fold = (random.random((shape[0], 1, *shape[2:])) < share) & (np.arange(YEARS) != year)
    in_fold[0, :, -1] = False
    train, target = np.repeat(in_fold, issues, axis=1), np.empty(shape)
    target[:] = 100 * WETNESS + random.normal(0, 10, YEARS)
    train[:, -3:, :, 5] = False  # the last issue dates have another target, which one year lacks
    target[:, -3:] -= random.normal(40, 10, YEARS)
    target[:, :, 2] = 7.0
    by_case = (array.reshape(-1, YEARS) for array in (train, np.where(train, target, 0)))
    return in_fold[:, 0], *by_case, np.repeat(year, issues, axis=1).ravel()


@pytest.mark.parametrize("kinds", [1, 2])
def test_filling_the_best_days_and_their_index(backend, kinds):
    filled = agreed(backend, fill_gaps, daily_records(), np.arange(YEARS) % 4 == 1, kinds)
    assert 0 < np.count_nonzero(filled.trainable_days[0]) < YEARS

    in_fold, train, target, year = folds(len(DAYS_OVER))
    has_new_target = np.tile(np.isin(range(len(DAYS_OVER)), [0, 5]), (len(SITE_STATION), 1))
    by_fold = (
        a.reshape(*has_new_target.shape, FOLDS, YEARS).swapaxes(2, 3) for a in (train, target)
    )
    search = (SITE_STATION, DAYS_OVER, has_new_target, in_fold.swapaxes(1, 2), *by_fold, 2)
    best = agreed(backend, best_days, *vars(filled).values(), *search)
    assert (best >= 365).any() == (kinds == 2)
    assert (best[0, :3, -1, 0] >= 0).all()
    assert (best[0, 3:5] == -1).all()

    rows, rest = filled.readings.reshape(7, -1, YEARS), (SITE_STATION, best, train, target, year)
    index = agreed(backend, index_of_best_days, rows, filled.trainable_days, *rest)
    assert index.lacks_columns.any()


def test_the_index_of_columns(backend):
    _, train, target, year = folds(1)
    series = np.tile(daily_records()[:, 130], (len(train), 1, 1))
    index = agreed(backend, index_of_columns, series, np.arange(7) != 2, train, target, year)
    assert (index.weight > 0).any(axis=0).tolist() == [True, True, False, False, False, True, True]


@pytest.mark.parametrize(("slots", "direct", "columns"), [(7, 2, 12), (7, 0, 3), (0, 30, 30)])
def test_choosing_variables_and_regressing_on_their_components(backend, slots, direct, columns):
    _, train, target, year = folds(2)
    random = np.random.default_rng(3)
    readings = daily_records()[:, [[50, 70], [80, 130]]]  # two of a station's are the same
    readings[1, 1] = readings[1, 1, 0]
    suited, has_months_off = np.array([[True, True], [False, True]]), np.arange(len(train)) % 5 == 4
    others = random.normal(size=(len(train), direct, YEARS)) * 0.3 + WETNESS
    others[random.random(others.shape) < 0.01] = np.nan
    arguments = (
        readings,
        SITE_STATION[:, :slots],
        suited,
        has_months_off,
        others,
        train,
        target,
        year,
    )
    chosen = agreed(backend, choose_variables, *arguments, columns, 2 * slots + direct)
    assert chosen.width.min() == 0
    assert chosen.width.max() >= 3

    arguments = (chosen.series, chosen.width, chosen.years, target, year)
    prediction = agreed(backend, regress_on_components, *arguments)
    assert (chosen.count - prediction.df)[prediction.fitted].max() > 2  # several components
