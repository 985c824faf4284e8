"""A batch of one forecast, made straight from arrays, for tests of one formula at a time."""

import numpy as np

from gpuens.backends.numpy import NumpyBackend
from gpuens.data.job import Hindcast
from gpuens.predictors.cases import Cases
from gpuens.predictors.folds import make_folds
from gpuens.predictors.inputs import Inputs
from gpuens.predictors.issue_values import IssueValues


def table_inputs(outcome, columns):
    """One site's table from 2001 on, with `columns` (predictor, year) all known on 1 April."""
    outcome, columns = np.array([outcome], dtype=float), np.array([columns], dtype=float)
    _, predictors, years = columns.shape
    return Inputs(
        sites=("site",),
        issues=("04-01",),
        years=2001 + np.arange(years),
        outcome=outcome,
        may_be_code=np.zeros(outcome.shape, dtype=bool),
        trainable=np.ones(years, dtype=bool),
        before_season=np.array([[False]]),
        season_open=np.array([[True]]),
        month_over=np.array([[False]]),
        months_due=np.empty((1, 1, 0), dtype=bool),
        monthly=np.empty((1, 0, years)),
        direct_names=tuple(f"x{number}" for number in range(predictors)),
        direct_values=IssueValues.of(columns[:, None]),
        series_names=(),
        climate_names=(),
        searches=(),
        is_table=True,
        table=columns,
        known=np.ones((1, predictors), dtype=bool),
        known_last=np.ones(predictors, dtype=bool),
        elements=(),
        stations=(),
        station_values=IssueValues.of(np.empty((0, 1, 0, years))),
        site_station=np.empty((1, 0), dtype=int),
        station_prior=np.empty((1, 0)),
        daily={},
    )


def last_year_of(inputs, backend=None):
    """The case that forecasts the last year from all the others."""
    last = slice(len(inputs.years) - 1, len(inputs.years))
    folds = make_folds(inputs, Hindcast(), last, last)
    return Cases(inputs, folds, backend or NumpyBackend(), seed=0)


def one_case(outcome, *columns):
    """Return the last year's case, and the columns as its series (case, predictor, year)."""
    inputs = table_inputs(outcome, columns or [np.zeros(len(outcome))])
    return last_year_of(inputs), inputs.table


def with_gaps(values, positions):
    values = np.array(values, dtype=float)
    values[list(positions)] = np.nan
    return values
