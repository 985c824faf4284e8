import numpy as np
import pytest

from gpuens.predictors.design import build_design
from tests.predictors.batches import one_case, with_gaps

Y = np.random.default_rng(0).normal(size=21)  # 20 training years, and the forecast year
NOISE = np.random.default_rng(1).normal(size=21)


def column(noise, lacks=()):
    return with_gaps(Y + noise * NOISE, lacks)


def design_of(*columns, max_predictors=8):
    cases, series = one_case(Y, *columns)
    return build_design(cases, series, cases.target, max_predictors)


def chosen(design):
    return design.predictor[0, : design.width[0]].tolist(), design.samples.count.item()


def test_a_predictor_joins_only_if_80_percent_of_the_years_are_left():
    swe, precip = column(0.1), column(0.3, range(3))
    flow, soil = column(0.6, [18, 19]), column(2, range(4))
    assert chosen(design_of(soil, flow, swe, precip)) == ([2, 3, 0], 16)


def test_a_predictor_does_not_join_if_fewer_than_ten_years_are_left():
    assert chosen(design_of(column(0.01, range(9)), column(1, range(10)))) == ([0, 1], 10)
    assert chosen(design_of(column(0.01, range(10)), column(1, [10]))) == ([0], 10)


def test_a_constant_short_or_unreported_predictor_is_never_chosen():
    unusable = np.full(21, 3.0), column(0, range(11)), column(0, [20])
    assert chosen(design_of(*unusable, column(3))) == ([3], 20)
    assert chosen(design_of(*unusable)) == ([], 0)


def test_the_strongest_predictors_are_kept_whatever_their_sign():
    design = design_of(column(1), -column(0.1), column(0.5), max_predictors=2)
    assert chosen(design) == ([1, 2], 20)


@pytest.mark.parametrize(("r_of_short", "leader"), [(0.64, 1), (0.69, 0)])
def test_strength_is_r_less_one_standard_error(r_of_short, leader):
    # r - (1 - r^2) / sqrt(n - 3) is 0.445 for r = 0.6 in 20 years, as for r = 0.659 in 10.
    def correlated(r, years):
        basis, _ = np.linalg.qr(np.c_[np.ones(years), Y[:years], NOISE[:years]])
        values = basis[:, 1:] @ [r, np.sqrt(1 - r * r)]
        return np.r_[values, np.full(20 - years, np.nan), 0.0]

    assert design_of(correlated(r_of_short, 10), correlated(0.6, 20)).predictor[0, 0] == leader


def test_predictors_are_standardized_by_the_training_years_alone():
    x = column(1, [4])
    x[-1] = 1000
    samples, years = design_of(x).samples, np.delete(np.arange(20), 4)
    expected = (x[[*years, 20]] - x[years].mean()) / x[years].std(ddof=1)
    np.testing.assert_allclose(samples.x[0, 0, :20], expected)
    np.testing.assert_array_equal(samples.y[0, :20], [*Y[years], 0])
