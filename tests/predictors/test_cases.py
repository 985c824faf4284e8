from dataclasses import replace

import numpy as np
import pytest

from gpuens.predictors.cases import inverse_transform
from tests.predictors.batches import last_year_of, one_case, table_inputs, with_gaps


def test_the_target_holds_no_held_out_or_missing_outcome():
    cases, _ = one_case([4, np.nan, 9, 16])
    assert cases.train.tolist() == [[True, False, True, False]]
    assert cases.target.tolist() == [[4, 0, 9, 0]]


def test_the_square_root_keeps_the_sign_and_is_undone():
    cases, _ = one_case([4, -9, 0, 16])
    rooted = cases.transformed_target("sqrt")
    assert rooted.tolist() == [[2, -3, 0, 0]]
    assert inverse_transform(rooted, "sqrt").tolist() == [[4, -9, 0, 0]]


def test_the_log_has_a_floor_at_one_percent_of_the_mean_absolute_target():
    cases, _ = one_case([500, -100, 0, 1e6])
    restored = inverse_transform(cases.transformed_target("log"), "log")
    np.testing.assert_allclose(restored[0, :3], [500, 2, 2])


@pytest.mark.parametrize(
    ("lacking", "so_far", "training_size"),
    [([], 7, 16), ([0], 7, 15), ([0, 1], 0, 16), ([16], 0, 16)],
)
def test_a_month_is_taken_off_if_the_forecast_year_and_15_training_years_have_it(
    lacking, so_far, training_size
):
    inputs = replace(
        table_inputs(np.full(17, 100), [np.zeros(17)]),
        monthly=np.array([[with_gaps(np.full(17, 7), lacking), np.full(17, 30)]]),
        months_due=np.array([[[True, False]]]),
    )
    cases = last_year_of(inputs)
    assert (cases.so_far.item(), cases.training_size.item()) == (so_far, training_size)
    assert set(cases.target[cases.train]) == {100 - so_far}
