import numpy as np
import pytest

from gpuens.data.job import Traces
from gpuens.simulation.basin import Basin
from gpuens.simulation.trace_model import fit_fold_hmms, fit_trace_model

YEARS = np.arange(1991, 2021)
APRIL_TO_JULY = slice(6, 10)
FLOWS = np.random.default_rng(0).gamma(4, size=(2, len(YEARS), 12))
BASIN = Basin(
    sites=["upper", "lower"],
    years=YEARS,
    intervening=FLOWS,
    drains=np.array([[1.0, 0], [1, 1]]),
    early_flows={},
    gauges={"dam": 1},
    unregulated=0.8 * FLOWS.sum(axis=0, keepdims=True) - 2,
    network=None,
    reservoir_records={},
)


@pytest.fixture(scope="module")
def fitted():
    """The model of 2000, which is held out alone."""
    train = YEARS != 2000
    models = fit_fold_hmms(BASIN, train[None], Traces(states=1, family="normal"), YEARS[[9]])
    return fit_trace_model(BASIN, train, 9, models[0], APRIL_TO_JULY, "proportion")


def test_a_donor_needs_its_own_year_and_the_next_autumn(fitted):
    assert set(YEARS) - set(fitted.donor_years) == {1999, 2000, 2020}


def test_a_donors_own_total_gives_back_its_own_months(fitted):
    months = np.concatenate([FLOWS[:, 0], FLOWS[:, 1, :3]], axis=1)
    for donors, flows, total in (
        (fitted.first_year, months, months[:, APRIL_TO_JULY].sum()),
        (fitted.out_years, months[:, 3:], months[:, 3:].sum()),
    ):
        assert donors.totals[0] == pytest.approx(total)
        np.testing.assert_allclose(donors.base[..., 0] + total * donors.shares[..., 0], flows)


def test_one_normal_state_needs_no_bias_correction(fitted):
    assert fitted.correction == pytest.approx((0, 1), abs=1e-6)


def test_unregulated_flow_is_regressed_on_all_the_flow_from_upstream(fitted):
    intercept, slope = fitted.regression
    np.testing.assert_allclose(intercept, -2)
    np.testing.assert_allclose(slope, 0.8)
