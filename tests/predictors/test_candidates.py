from dataclasses import replace

import numpy as np

from gpuens.predictors.candidates import with_combined_index
from tests.predictors.batches import last_year_of, table_inputs

RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(size=41)
RELATED = Y + [[0.2], [0.4], [0.6]] * RANDOM.normal(size=(3, 41))
UNRELATED = RANDOM.normal(size=41)


def combined(inputs):
    cases = last_year_of(inputs)
    return vars(with_combined_index(cases, inputs.table, cases.target)).values()


def weighted_z_scores(columns, power):
    past = columns[:, :-1]
    r = np.array([np.corrcoef(column, Y[:-1])[0, 1] for column in past])
    z = (columns - past.mean(axis=1, keepdims=True)) / past.std(axis=1, keepdims=True)
    return r**power @ z / np.abs(r**power).sum()


def test_the_wetness_index_weights_by_r_squared_and_omits_climate_and_falling_series():
    inputs = replace(table_inputs(Y, [*RELATED, -Y, Y]), climate_names=("x4",), is_table=False)
    series, parts = combined(inputs)
    assert parts.tolist() == [[True, True, True, False, False]]
    np.testing.assert_array_equal(series[:, :-1], inputs.table)
    np.testing.assert_allclose(series[0, -1], weighted_z_scores(RELATED, 2))


def test_related_columns_are_replaced_by_an_index_weighted_by_r_cubed():
    related = RELATED * [[1], [-1], [1]]
    series, parts = combined(table_inputs(Y, [*related, UNRELATED]))
    assert parts.tolist() == [[True, True, True, False]]
    assert np.isnan(series[0, :3]).all()
    np.testing.assert_allclose(series[0, 3:], [UNRELATED, weighted_z_scores(related, 3)])


def test_two_columns_and_a_constant_are_too_few_for_an_index():
    inputs = table_inputs(Y, [*RELATED[:2], np.full(41, 0.3)])
    for is_table in (False, True):
        series, parts = combined(replace(inputs, is_table=is_table))
        assert not parts.any()
        np.testing.assert_array_equal(series[0], [*inputs.table[0], np.full(41, np.nan)])
